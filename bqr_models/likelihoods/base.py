"""The contract that every likelihood keeps."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from bqr_models.distributions.conditional import Conditional
from bqr_models.distributions.observed import DeclaredErrors, Observed
from bqr_models.errors import InputError
from bqr_models.inputs import options
from bqr_models.inputs.categories import Categories
from bqr_models.inputs.design import Design
from bqr_models.inputs.needs import Refusals
from bqr_models.inputs.observations import Observations
from bqr_models.kernels.compiling import Floats
from bqr_models.kernels.plumbing.chain import Sampler
from bqr_models.kernels.plumbing.exposed import Share
from bqr_models.kernels.plumbing.prior import NewPrior, PriorState
from bqr_models.kernels.shaped.cone import Cone
from bqr_models.kernels.shaped.sampler import shaped_sampler, unconstrained_part
from bqr_models.kernels.structured.structure import Structure
from bqr_models.likelihoods.refusals import ONLY_CONTINUOUS, USUAL
from bqr_models.responses.base import Response
from bqr_models.terms.predictor import Draws, LinearPredictor
from bqr_models.terms.prior_state import new_prior_state

# The default inverse gamma priors on σ, with their rates in units of the response's sd.
_VAGUE_SHAPE, _VAGUE_RATE = 0.01, 1e-8
_WIDE_SHAPE, _WIDE_RATE = 1.0, 0.025


@dataclass(frozen=True, kw_only=True)
class Likelihood(ABC):
    """The distribution of y about the linear predictor μ, with its own parameters' priors.

    Only `declare` and the descriptions cover all its levels. The other methods are called on one
    of its `separate` parts, with that part's draws.
    """

    title: ClassVar[str]
    #: What it cannot do, and why. A specification checks its options and formula against this.
    refusals: ClassVar[Refusals] = USUAL | ONLY_CONTINUOUS
    #: The dimension of each of its `parameters` that is a vector.
    vectors: ClassVar[Mapping[str, str]] = {}
    #: The predictor's variables in whose place it has its own.
    replaces: ClassVar[tuple[str, ...]] = ()
    #: The fields that depend on the data, and so are saved with a fit.
    learned: ClassVar[tuple[str, ...]] = ("sigma_prior", "rates", "anchors")
    #: Whether the posterior mean of its parameters can lie far from every draw.
    switches_labels: ClassVar[bool] = False
    #: Whether it describes only the quantile at its level, so that intervals need adjusting.
    is_working: ClassVar[bool] = False
    #: Whether its own variables enter its quantiles, so that it is adjusted through its draws.
    is_described_by_draws: ClassVar[bool] = False

    response: Response = field(default_factory=Response)
    sigma_prior: tuple[float, float] = (0.0, 0.0)  # an inverse gamma's, on the working scale
    rates: tuple[float, ...] = ()  # each level's learning rate, if they have been calibrated
    #: What calibration adds to the shape and the rate of each level's prior on σ, if anything.
    anchors: tuple[tuple[float, float], ...] = ()
    #: What the declared model adds to each row's tempered log likelihood, if anything.
    log_constants: Floats | None = field(default=None, compare=False)
    #: The response's ordered categories, if its cut points divide the latent response into some.
    categories: Categories | None = field(default=None, compare=False)

    @property
    def rate(self) -> Any:
        """The power to which it is raised, shaped to broadcast against (level, row)."""
        if len(self.rates) > 1:
            return np.array(self.rates)[:, None]
        return self.rates[0] if self.rates else 1.0

    @property
    def anchored_prior(self) -> Any:
        """The shape and the rate of σ's prior with any anchors, for each level if they differ."""
        if not self.anchors:
            return self.sigma_prior
        added = np.transpose(self.anchors) if len(self.anchors) > 1 else self.anchors[0]
        return self.sigma_prior[0] + added[0], self.sigma_prior[1] + added[1]

    @property
    def has_check_loss(self) -> bool:
        """Whether its log is minus the check loss at a fixed level, over σ."""
        return self.is_working and self.response.has_check_loss

    @property
    def parameters(self) -> tuple[str, ...]:
        """The likelihood's variables, which a summary lists after the coefficients."""
        return ("sigma",)

    @property
    def adjusted_parameters(self) -> tuple[str, ...]:
        """Those `parameters` whose intervals are adjusted too. Each must be positive."""
        return ()

    def row_names(self, parameter: str) -> list[str]:
        """Name a summary's rows for one of its `parameters`."""
        if parameter not in self.vectors:
            return [parameter]
        labels = self.coords()[self.vectors[parameter]]
        texts = (label if isinstance(label, str) else format(label, "g") for label in labels)
        return [f"{parameter}[{text}]" for text in texts]

    @property
    def notes(self) -> list[str]:
        """What a printed fit says about how to read it."""
        return self.response.notes

    @property
    def levels(self) -> tuple[float, ...]:
        """The fixed quantile levels, if it has any."""
        return ()

    @property
    def reported_levels(self) -> tuple[float, ...]:
        """The levels by which tables are laid out."""
        return self.levels

    @property
    def predicts_quantiles(self) -> bool:
        """Whether what it predicts is a quantile in the ordinary sense."""
        return True

    @property
    def why_not_predictive(self) -> str | None:
        """The reason that it does not describe a new observation, or None if it does."""
        return "its likelihood gives no distribution function"

    def chosen_levels(self, quantile: Any, shown: tuple[float, ...]) -> tuple[float, ...]:
        """Read a table's option ``quantile``, given the levels that are `shown` without it."""
        raise InputError(
            "quantile does not apply: this model's slopes are the same at every level."
        )

    def at_levels(self, levels: Sequence[float]) -> list[Self]:
        """Return itself, or if its slopes change with the level, a copy that shows each level."""
        return [self]

    def needs_adjusting(self, design: Design) -> bool:
        """Whether its intervals for these rows are adjusted."""
        dependent = design.clustering or design.weight_type or design.indices
        return self.response.has_check_loss or bool(dependent)

    def variables(self) -> dict[str, tuple[str, ...]]:
        """Return the dimensions of each of its own variables."""
        return {x: (self.vectors[x],) if x in self.vectors else () for x in self.parameters}

    @property
    def batch(self) -> tuple[str, ...]:
        """The dimension that several separate posteriors add to every variable."""
        return ()

    def separate(self) -> list[Self]:
        """Return a likelihood for each of its independent posteriors."""
        return [self]

    def coords(self) -> dict[str, tuple[Any, ...]]:
        """Return the labels along the dimensions that it adds to the model."""
        return dict.fromkeys(self.batch, self.levels)

    def for_data(self, data: Observations, sigma_prior: Any) -> Self:
        """Read the option ``sigma_prior``. The default is close to 1/σ."""
        if sigma_prior is not None:
            shape, rate = options.pair("sigma_prior", sigma_prior, "shape, rate")
            shape = options.number("sigma_prior's shape", shape, above=0)
            rate = options.number("sigma_prior's rate", rate, above=0) / data.scale
        elif len(data.design.columns) < len(data.observed):
            shape, rate = _VAGUE_SHAPE, _VAGUE_RATE * data.spread
        else:  # the formula can fit every row, so only the prior keeps σ from zero
            shape, rate = _WIDE_SHAPE, _WIDE_RATE * data.spread
        return replace(self, sigma_prior=(shape, rate))

    def declare_sigma(self, data: Observations, typical: float) -> Any:
        """Declare ``sigma``, whose `typical` size is given relative to the response's sd."""
        from bqr_models.distributions.scale_prior import ScalePrior

        (shape, rate), start = self.anchored_prior, typical * data.spread * data.scale
        return ScalePrior("sigma", shape, rate * data.scale, start, dims=self.batch or None)

    def observed(self, data: Observations) -> Floats:
        """Return ``y``, which each separate posterior sees."""
        levels = (len(self.levels),) if self.batch else ()
        return np.broadcast_to(data.observed, (*levels, len(data.observed)))

    def declare_observed(self, data: Observations, family: Any, *parameters: Any) -> None:
        """Declare ``y``."""
        seen = {"observed": self.observed(data), "dims": (*self.batch, "obs")}
        if self.log_constants is None:
            family("y", *parameters, **seen)
        else:
            from bqr_models.distributions.rescaled import rescaled

            rescaled("y", family, parameters, self.log_constants, **seen)

    def declare_response(self, data: Observations, mu: Any, errors: DeclaredErrors) -> None:
        """Declare ``y`` as what the response shows of μ plus these errors, with any weights."""
        family, weights = Observed(self.response, errors), self.rate * data.design.weights
        limits = self.response.row_limits(data.design, data.observed)
        self.declare_observed(data, family, *family.given(mu, weights, limits))

    @abstractmethod
    def declare(self, predictor: LinearPredictor, data: Observations) -> None:
        """Add its parameters, the terms and the observed ``y`` to the model in context."""

    def samplers(self, data: Observations) -> tuple[str, ...]:
        """Name the compiled samplers that are exact for these data, the fastest first."""
        return ("gibbs",) if self.response.conjugate else ()

    def samplers_for(self, data: Observations, predictor: LinearPredictor) -> tuple[str, ...]:
        """Name the `samplers`, with any that suit only some terms and priors."""
        return self.samplers(data)

    def sampler(
        self, name: str, rows: Any, new_prior: NewPrior, data: Observations, structure: Structure
    ) -> Sampler:
        """Prepare the compiled sampler of that `name`, on the working `rows`."""
        raise NotImplementedError

    @property
    def shares(self) -> set[Share]:
        """What its "gibbs" sampler can leave to NUTS, by exposing its chains between sweeps."""
        return set()

    def sampler_within(
        self, cone: Cone, rows: Any, new_prior: NewPrior, data: Observations, structure: Structure
    ) -> Sampler:
        """Prepare its "gibbs" sampler, for coefficients that must lie in a cone."""
        free = self.sampler("gibbs", rows, new_prior, data, unconstrained_part(structure, cone))
        return shaped_sampler(free, structure, cone)

    def new_prior(self, predictor: LinearPredictor) -> PriorState:
        """Return the prior with which a compiled chain starts."""
        return new_prior_state(predictor, self.anchored_prior)

    def unpack(self, blocks: Draws, predictor: LinearPredictor) -> dict[str, Floats]:
        """Turn the named blocks of its sampler's draws into variables in the user's units."""
        raise NotImplementedError

    def derived(self, draws: Draws) -> dict[str, Floats]:
        """Compute what `draws` lack of the variables that are reported but not declared."""
        return {}

    def conditional(self, draws: Draws) -> Conditional:
        """Return the distribution of the latent response about μ."""
        return _DensityAndQuantiles(self, draws)

    def quantile_offset(self, draws: Draws, level: float) -> Floats | float:
        """Return how far the conditional quantile lies above μ."""
        return 0.0

    def level_of_location(self, draws: Draws) -> float | None:
        """Return the level of the quantile that μ is, if it is one and ties there matter."""
        return None

    def central_range(self, draws: Draws, share: float) -> float:
        """Return the length of the range that holds the central `share` of the errors."""
        conditional = self.conditional(draws)
        lower, upper = conditional.quantile((1 - share) / 2), conditional.quantile((1 + share) / 2)
        return float(np.mean(upper - lower))

    @abstractmethod
    def error_log_density(self, draws: Draws, errors: Floats) -> Floats:
        """Return the log density of y - μ, for `errors` of shape (..., row)."""

    def row_density(
        self, draws: Draws, data: Observations, rows: slice | np.ndarray
    ) -> Callable[[Floats], Floats]:
        """Return the log likelihood of the fitted rows at some positions, as a function of their μ.

        It leaves out their weights and the rate.
        """
        errors = self.conditional(draws).at(data.all_columns[:, rows])
        observed = data.all_responses[rows]
        limits = self.response.row_limits(data.design, data.all_responses, rows)
        return lambda location: self.response.log_likelihood(errors, location, observed, limits)

    def for_row_scores(self, draws: Draws) -> Draws:
        """Return draws, with one sample dimension, in which a row's score moves only with its μ."""
        return draws

    def cautions(self, draws: Draws, data: Observations) -> list[str]:
        """Describe what its own parameters show to be unreliable."""
        return []


@dataclass(frozen=True)
class _DensityAndQuantiles(Conditional):
    """What is known of a likelihood that gives only `error_log_density` and `quantile_offset`."""

    likelihood: Likelihood
    draws: Draws

    def log_density(self, errors: Floats) -> Floats:
        return self.likelihood.error_log_density(self.draws, errors)

    def log_below(self, errors: Floats) -> Floats:
        raise InputError(f"{type(self.likelihood).__name__} gives no distribution function.")

    log_above = log_below

    def quantile(self, level: float) -> Floats:
        return np.asarray(self.likelihood.quantile_offset(self.draws, level))[..., None]


@dataclass(frozen=True)
class WithDistribution(Likelihood):
    """A likelihood that gives its errors' whole distribution, from which the rest follows."""

    refusals = USUAL

    @property
    def why_not_predictive(self) -> str | None:
        if self.response.fixed_sigma:
            return "its response is binary. Use predict_proba"
        return None

    @abstractmethod
    def conditional(self, draws: Draws) -> Conditional:
        """Return the distribution of the latent response about μ."""

    def quantile_offset(self, draws: Draws, level: float) -> Floats | float:
        if level in self.levels:  # μ is then the quantile that was asked for
            return 0.0
        return self.conditional(draws).quantile(level)[..., 0]

    def error_log_density(self, draws: Draws, errors: Floats) -> Floats:
        return self.conditional(draws).log_density(errors)


@dataclass(frozen=True)
class SeparateLevels(WithDistribution):
    """A likelihood whose fixed levels each have a posterior of their own."""

    quantiles: tuple[float, ...]

    @property
    def levels(self) -> tuple[float, ...]:
        return self.quantiles

    @property
    def batch(self) -> tuple[str, ...]:
        return ("tau",) if len(self.quantiles) > 1 else ()

    @property
    def level(self) -> Any:
        """τ, shaped to broadcast against (level, row)."""
        return np.array(self.quantiles)[:, None] if self.batch else np.float64(self.quantiles[0])

    @property
    def why_not_predictive(self) -> str | None:
        return (
            "it has a working likelihood, whose skewness is set by the level that was asked for "
            'and not by the data. Fit model="joint"'
        )

    def chosen_levels(self, quantile: Any, shown: tuple[float, ...]) -> tuple[float, ...]:
        return options.fitted_levels(quantile, shown)

    def separate(self) -> list[Self]:
        return [
            replace(
                self,
                quantiles=(level,),
                rates=self.rates[at : at + 1],
                anchors=self.anchors[at : at + 1],
            )
            for at, level in enumerate(self.quantiles)
        ]
