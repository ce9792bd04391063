"""The likelihood of the joint model, in which every quantile is linear in the terms."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy.special import expit

from bqr_models.distributions.observed import DeclaredErrors
from bqr_models.distributions.spline_arrays import ConditionalSpline
from bqr_models.inputs import options
from bqr_models.inputs.design import Design
from bqr_models.inputs.needs import Need
from bqr_models.inputs.observations import Observations
from bqr_models.kernels.compiling import Floats
from bqr_models.kernels.joint.loss import FREE_REACH, LOG_TAILS, MOST_REACH, SCALE_STEPS, SPREADS
from bqr_models.kernels.joint.sampler import ShapePrior, joint_sampler
from bqr_models.kernels.joint.shaped import JointMove
from bqr_models.kernels.joint.shaping import bounded
from bqr_models.kernels.joint.spline import BENDS, KNOTS, MIDDLE
from bqr_models.kernels.joint.sweep import NOMINAL_SIGMA
from bqr_models.kernels.plumbing.chain import Sampler
from bqr_models.kernels.plumbing.exposed import Share
from bqr_models.kernels.plumbing.prior import NewPrior, PriorState
from bqr_models.kernels.plumbing.rows import Rows
from bqr_models.kernels.shaped.cone import Cone
from bqr_models.kernels.shaped.sampler import shaped_sampler, unconstrained_part
from bqr_models.kernels.structured.structure import Structure
from bqr_models.lazy import pm, pt
from bqr_models.likelihoods.base import WithDistribution
from bqr_models.likelihoods.refusals import USUAL, without
from bqr_models.terms.predictor import Draws, LinearPredictor
from bqr_models.terms.prior_state import new_prior_state
from bqr_models.terms.spread import Spread

# The priors of the distribution's shape, which docs/joint.md tabulates. Normal ones keep the
# posterior proper however many responses are tied.
_USUAL_STEP_SD = 0.2  # of a change in the slope of log σₖ
_SLOPE_SD = 0.3  # of that slope itself, from the first knot on each side
_SCALE_STEP_SDS = np.full(len(KNOTS) - 1, _USUAL_STEP_SD)
_SCALE_STEP_SDS[[MIDDLE - 2, MIDDLE + 1]] = _SLOPE_SD
_LOG_TAIL_PRIOR = math.log(0.1), 1.0  # the mean and sd of each log ξ
_LOG_SIGMA_PRIOR = math.log(0.3), 3.0  # the mean and sd of log σ, on the working scale
#: On the working scale. An end beyond this is open, since it would cost the other end its digits.
_FARTHEST_END = 1e8
_LEVELS = tuple(expit(KNOTS).round(3).tolist())


@dataclass(frozen=True)
class Joint(WithDistribution):
    """y is `QuantileSpline` about its median μ, with the scales sₖ = σₖ(1 + x'vₖ)."""

    title = "Joint quantile regression"
    refusals = without(USUAL, Need.INTERVALS)
    learned = ("log_sigma_prior",)
    quantiles: tuple[float, ...]  # those that tables report
    columns: tuple[str, ...]  # the design's
    at: float | None = None  # the level that a view of the posterior shows
    log_sigma_prior: tuple[float, float] = _LOG_SIGMA_PRIOR
    spread: Spread = field(default=None, compare=False)  # type: ignore[assignment]

    @property
    def parameters(self) -> tuple[str, ...]:
        return () if self.at else ("sigma",)

    @property
    def levels(self) -> tuple[float, ...]:
        return (self.at,) if self.at else ()

    @property
    def reported_levels(self) -> tuple[float, ...]:
        return self.quantiles

    def chosen_levels(self, quantile: Any, shown: tuple[float, ...]) -> tuple[float, ...]:
        return options.levels("quantile", quantile)

    def at_levels(self, levels: Sequence[float]) -> list[Self]:
        return [replace(self, at=level) for level in levels]

    def needs_adjusting(self, design: Design) -> bool:
        return bool(design.clustering) or (design.weighted and not design.is_frequency)

    def variables(self) -> dict[str, tuple[str, ...]]:
        own = {"sigma": (), "scale_steps": ("step",), "tail": ("side",)}
        by_knot = {"knot_scale": (), "spread_slope": ("design_column",), "least_spread": ()}
        return own | self.spread.variables() | {n: ("knot", *x) for n, x in by_knot.items()}

    def coords(self) -> dict[str, tuple[Any, ...]]:
        steps = tuple(f"{a:g} to {b:g}" for a, b in itertools.pairwise(_LEVELS))
        own = {"knot": _LEVELS, "step": steps, "side": ("lower", "upper")}
        return own | {"design_column": self.columns} | self.spread.coords()

    def declare(self, predictor: LinearPredictor, data: Observations) -> None:
        from bqr_models.distributions.quantile_spline import QuantileSpline
        from bqr_models.distributions.scale_prior import ScaleAbout

        design, (mean, sd) = data.design, self.log_sigma_prior
        mu = predictor.declare((), pt.constant(NOMINAL_SIGMA * data.scale))(design.columns)
        sigma = ScaleAbout("sigma", mean + math.log(data.scale), sd)
        steps = pm.Normal("scale_steps", 0.0, _SCALE_STEP_SDS, dims="step")
        tail = pm.LogNormal("tail", *_LOG_TAIL_PRIOR, dims="side")
        knot_scale = pm.Deterministic(
            "knot_scale", sigma * pt.exp(pt.dot(BENDS, steps)), dims="knot"
        )
        raw = self.spread.declare()
        if predictor.cone:
            median = predictor.declared_constrained()
            raw = bounded(predictor.cone, raw, median, knot_scale / data.scale, pt)
        raw = _on_design(raw, predictor)
        products = pt.dot(design.columns.T, raw.T)
        # The gradient of PyTensor's min would count every one of several equal rows.
        reach = -products[products.argmin(axis=0), np.arange(len(KNOTS))]
        excess = pt.maximum(reach - FREE_REACH, 0)
        bent = excess / pt.sqrt(1 + (excess / (MOST_REACH - FREE_REACH)) ** 2)
        shrinkage = (FREE_REACH + bent) / (FREE_REACH + excess)
        pm.Deterministic("spread_slope", raw * shrinkage[:, None], dims=("knot", "design_column"))
        pm.Deterministic("least_spread", 1 - reach * shrinkage, dims="knot")
        scales = knot_scale * (1 + products * shrinkage)
        if self.response.is_continuous and not design.weighted:
            self.declare_observed(data, QuantileSpline, mu, scales, tail)
        else:
            self.declare_response(data, mu, DeclaredErrors(QuantileSpline.dist, (scales, tail)))

    def samplers(self, data: Observations) -> tuple[str, ...]:
        return ("gibbs",) if self.response.is_compiled or self.response.is_ranged else ()

    def sampler(
        self, name: str, rows: Any, new_prior: NewPrior, data: Observations, structure: Structure
    ) -> Sampler:
        return joint_sampler(
            *self._in_ranges(rows, data), self._shape_prior(rows), new_prior, structure
        )

    def sampler_within(
        self, cone: Cone, rows: Any, new_prior: NewPrior, data: Observations, structure: Structure
    ) -> Sampler:
        given = *self._in_ranges(rows, data), self._shape_prior(rows), new_prior
        latent = joint_sampler(*given, unconstrained_part(structure, cone), cone)
        return shaped_sampler(latent, structure, cone, JointMove)

    def _in_ranges(self, rows: Rows, data: Observations) -> tuple[Rows, Floats, Floats]:
        """Return the rows at their ranges' middles or finite ends, their sides and half widths."""
        ends = (self.response.ranges(data) - self.response.latent(data.observed)) / data.scale
        is_far = np.abs(ends) > _FARTHEST_END
        no_lower, no_upper = is_open = is_far & ~is_far[::-1]
        lower, upper = np.where(is_open, ends[::-1], ends)
        moved = rows._replace(response=rows.response + (lower + upper) / 2)
        return moved, 1.0 * no_upper - no_lower, (upper - lower) / 2

    def _shape_prior(self, rows: Any) -> ShapePrior:
        spread, (mean, sd) = self.spread, self.log_sigma_prior
        sds = np.hstack([np.ones(len(rows.columns)), sd, _SCALE_STEP_SDS, [_LOG_TAIL_PRIOR[1]] * 2])
        families = spread.families(sds**2)
        means = np.zeros(len(families.family) - len(rows.columns))
        means[0], means[LOG_TAILS:SPREADS] = mean, _LOG_TAIL_PRIOR[0]
        return ShapePrior(spread.order, len(spread.varying), means, families)

    def new_prior(self, predictor: LinearPredictor) -> PriorState:
        # An indicator also switches the term's effect on the spread, so the sweep draws it.
        return new_prior_state(predictor, self.anchored_prior, gated=True)

    @property
    def shares(self) -> set[Share]:
        return {Share.OFFSET}

    def unpack(self, blocks: Draws, predictor: LinearPredictor) -> dict[str, Floats]:
        shape, (reach, shrinkage) = blocks["shape"], np.split(blocks["reach"], 2, axis=-1)
        included = predictor.linear.hyperparameters(blocks["hyperparameters"]).get("included")
        found, raw = self.spread.unpack(shape[..., SPREADS:], blocks["log_family_sd"], included)
        sigma = np.exp(shape[..., 0]) * predictor.response_scale
        steps = shape[..., SCALE_STEPS:LOG_TAILS]
        found |= {
            "sigma": sigma,
            "scale_steps": steps,
            "tail": np.exp(shape[..., LOG_TAILS:SPREADS]),
        }
        found["knot_scale"] = sigma[..., None] * np.exp(steps @ BENDS.T)
        if predictor.cone:
            scales = found["knot_scale"] / predictor.response_scale
            raw = bounded(predictor.cone, raw, blocks["coefficients"], scales)
        found["spread_slope"] = _on_design(raw, predictor) * shrinkage[..., None]
        return (
            predictor.unpack(blocks["coefficients"])
            | found
            | {"least_spread": 1 - reach * shrinkage}
        )

    def conditional(self, draws: Draws) -> ConditionalSpline:
        return ConditionalSpline(
            draws["knot_scale"], draws["spread_slope"], draws["least_spread"], draws["tail"]
        )


def _on_design(raw: Any, predictor: LinearPredictor) -> Any:
    return raw if predictor.basis is None else raw @ predictor.basis.T
