"""Data, a linear predictor and a likelihood: all that declaring, sampling and summarising share."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bqr_models.distributions.conditional import Conditional
from bqr_models.inputs.design import Design
from bqr_models.inputs.needs import require_met
from bqr_models.inputs.observations import Observations
from bqr_models.inputs.rows import Batch, Batches, WorkingScale
from bqr_models.inputs.ties import Ties, ties_in_groups, ties_near
from bqr_models.inputs.tiny_errors import guard_against_tiny_errors
from bqr_models.kernels.compiling import Floats
from bqr_models.kernels.plumbing.chain import Sampler
from bqr_models.kernels.plumbing.prior import PriorState
from bqr_models.kernels.plumbing.rows import Rows, Source
from bqr_models.likelihoods.base import Likelihood
from bqr_models.priors.base import Prior
from bqr_models.responses.base import Response
from bqr_models.terms.custom import Custom, Piece
from bqr_models.terms.intercept import Intercept
from bqr_models.terms.predictor import Draws, LinearPredictor

# A latent value for each row can fit every row, so a vague prior would draw σ to zero. This inverse
# gamma adds a quarter of the response's sd to the rows' total loss (studies/custom_functions.py).
_LATENT_SHAPE, _LATENT_RATE = 0.01, 0.25


@dataclass(frozen=True)
class Regression:
    """One model. It calls its parts, and they never call it."""

    data: Observations
    predictor: LinearPredictor
    likelihood: Likelihood

    @classmethod
    def of(
        cls,
        design: Design,
        likelihood: Likelihood,
        prior: Prior,
        *,
        term_priors: Any = None,
        intercept_prior: Any = None,
        sigma_prior: Any = None,
        with_history: Design | None = None,
        custom: Piece | None = None,
    ) -> Self:
        """Put the response on its working scale, and fill in the default priors."""
        require_met(likelihood.response.needs, likelihood.refusals)
        data = _observe(design, likelihood.response, with_history or design)
        default_sds = 20 if likelihood.response.fixed_sigma else 100
        intercept = Intercept.with_prior(data, intercept_prior, default_sds)
        predictor = LinearPredictor.of(data, intercept, prior, term_priors)
        if custom:
            predictor = replace(predictor, terms=(*predictor.terms, Custom.of(custom, design)))
        if data.least_sigma and likelihood.has_check_loss and sigma_prior is None:
            sigma_prior = 1.0, design.total_weight * data.least_sigma
        found = cls(data, predictor, likelihood.for_data(data, sigma_prior))
        is_default = sigma_prior is None and found.likelihood.sigma_prior[0]
        if is_default and predictor.user_variables.latent:
            found = found.with_likelihood(sigma_prior=(_LATENT_SHAPE, _LATENT_RATE * data.spread))
        predictor.require_distinct(found.likelihood.parameters)
        return found

    @property
    def design(self) -> Design:
        """The rows and columns that are fitted."""
        return self.data.design

    @property
    def response(self) -> Response:
        """How the latent response is seen."""
        return self.likelihood.response

    @property
    def prior(self) -> Prior:
        """The slopes' prior."""
        return self.predictor.linear.prior

    def separate(self) -> list[Self]:
        """Return a regression for each of its independent posteriors."""
        return [
            replace(self, predictor=self.predictor.at_level(at), likelihood=part)
            for at, part in enumerate(self.likelihood.separate())
        ]

    def with_likelihood(self, **fields: Any) -> Self:
        """Return the regression with some of its likelihood's fields changed."""
        return replace(self, likelihood=replace(self.likelihood, **fields))

    def restored(
        self, response: dict[str, Any], terms: dict[str, Any], own: dict[str, Any]
    ) -> Self:
        """Put back what a saved fit's response, terms and likelihood had learned."""
        data = replace(self.data, **response)
        predictor = self.predictor.restored(data, terms)
        return type(self)(data, predictor, replace(self.likelihood, **own))

    def variables(self) -> dict[str, tuple[str, ...]]:
        """Return the dimensions of each sampled variable."""
        likelihood = self.likelihood
        own = self.predictor.variables() | likelihood.variables()
        kept = (name for name in own if name not in likelihood.replaces)
        return {name: (*likelihood.batch, *own[name]) for name in kept}

    def coords(self) -> dict[str, tuple[Any, ...]]:
        """Return the labels along each of those dimensions."""
        return self.predictor.coords() | self.likelihood.coords()

    def rows(self) -> Rows:
        """Return the sample and any historical rows, on the working scale."""
        (columns, observed, weights), data = self.data.all_rows(), self.data
        response = data.working(self.response.latent(observed))
        return Rows(self.predictor.working_columns(columns), response, weights)

    def source(self) -> Source:
        """Return all the rows, as kernels read them."""
        return self.design.source.for_kernels(self.rows(), self._working_scale)

    def batches(self, sample: Batch) -> Batches:
        """Return all the rows of which `sample` is the design's own part of `rows`."""
        return self.design.source.batches(sample, self._working_scale)

    @property
    def _working_scale(self) -> WorkingScale:
        return WorkingScale(self.data.centre, self.data.scale, self.predictor.basis)

    @property
    def _uncensored(self) -> np.ndarray:
        observed = self.data.observed
        lower, upper = self.response.row_limits(self.design, observed)
        return (observed > lower) & (observed < upper)

    def ties(self, level: float, mean: Floats, covariance: Floats) -> Ties | None:
        """Find any ties at the fitted quantile, from the working coefficients' moments."""
        if self.response.has_steps:
            return None
        rows = self.rows().part(slice(len(self.data.observed)))
        return ties_near(self.design, rows, self._uncensored, level, mean, covariance)

    def grouped_ties(self, leverage: Floats) -> Ties | None:
        """Find any ties in a model with index terms or smooths, from each row's leverage."""
        if self.response.has_steps:
            return None
        return ties_in_groups(
            self.design,
            self.design.less_offset(self.response.latent(self.data.observed)),
            self._uncensored & (leverage[: len(self._uncensored)] > 1e-6),
        )

    def new_prior(self) -> PriorState:
        """Return a new chain's prior, for one posterior."""
        return self.likelihood.new_prior(self.predictor)

    def samplers(self, name: str) -> list[Sampler]:
        """Prepare a compiled sampler for each of its independent posteriors."""
        source = self.source()
        return [part._sampler(name, source) for part in self.separate()]

    def _sampler(self, name: str, source: Source) -> Sampler:
        rows, structure = source.tempered(self.likelihood.rate), self.predictor.structure()
        if cone := self.predictor.cone:
            return self.likelihood.sampler_within(cone, rows, self.new_prior, self.data, structure)
        return self.likelihood.sampler(name, rows, self.new_prior, self.data, structure)

    def unpack(self, blocks: Draws) -> dict[str, Floats]:
        """Turn the named blocks of a kernel's draws into the model's variables."""
        return self.predictor.unpack_structure(
            self.likelihood.unpack(blocks, self.predictor), blocks
        )

    def level_offsets(self, conditional: Conditional, level: float) -> Floats:
        """Return what the quantile at `level` adds to the working coefficients of μ."""
        offsets = conditional.coefficients(level, len(self.design.names)) / self.data.scale
        basis = self.predictor.basis
        return offsets if basis is None else offsets @ np.linalg.inv(basis).T

    def draws_at(self, draws: Draws, levels: tuple[float, ...]) -> list[Draws]:
        """Return the draws with each level's coefficients, or none if the slopes do not change."""
        likelihood, predictor = self.likelihood, self.predictor
        found: list[Draws] = []
        for shown in likelihood.at_levels(levels):
            if shown is not likelihood:
                offsets = self.level_offsets(likelihood.conditional(draws), shown.levels[0])
                found.append({**draws, **predictor.unpack(predictor.working(draws) + offsets)})
        return found


def _observe(design: Design, response: Response, with_history: Design) -> Observations:
    count, history = len(design.weights), None
    observed, earlier = np.split(response.read(with_history), [count])
    if len(earlier):
        history = Rows(with_history.columns[:, count:], earlier, with_history.weights[count:])
    centred, scaled = design.has_intercept, design.standardized
    if response.fixed_sigma:
        # The latent response is never seen, so the errors' sd at the median stands for its own.
        size = np.sqrt(8) * response.fixed_sigma
        centre, scale, spread = (0.0, size, 1.0) if scaled else (0.0, 1.0, size)
        if centred and design.offset is not None:
            centre -= float(np.average(design.offset, weights=design.weights))
    else:
        left = design.less_offset(response.latent(observed))
        centre, scale, spread = design.source.response_scaling(
            left, design.weights, centred=centred, scaled=scaled
        )
    least_sigma = guard_against_tiny_errors(design, left) if response.conjugate else 0.0
    scaling = centre, scale, spread
    return Observations(design, observed, *scaling, history, least_sigma, with_history.offset)
