"""The contract that every conditional distribution keeps."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np

from bqr_models.distributions.namespace import namespace
from bqr_models.kernels.compiling import Floats

_USUAL_DRAWS = 2000
_LEAST_GAP = 1e-300  # between the logs of two tails that round to the same number


class Errors(ABC):
    """What a response asks of the distribution of its latent value less μ: arrays or tensors."""

    @abstractmethod
    def log_density(self, errors: Any) -> Any:
        """Return the log density."""

    @abstractmethod
    def log_below(self, errors: Any) -> Any:
        """Return the log of the chance of a smaller error."""

    @abstractmethod
    def log_above(self, errors: Any) -> Any:
        """Return the log of the chance of a larger error."""

    def log_censored(self, errors: Any, below: Any, above: Any) -> Any:
        """Return the log density, but `log_below` and `log_above` where those masks are true.

        A mask may be None, which saves computing that side.
        """
        found = self.log_density(errors)
        where = namespace(found).where
        if below is not None:
            found = where(below, self.log_below(errors), found)
        if above is not None:
            found = where(above, self.log_above(errors), found)
        return found

    def log_between(self, lower: Any, upper: Any) -> Any:
        """Return the log of the chance of an error between two ends, which may be infinite.

        The difference is taken in the nearer tail, where it keeps its digits.
        """
        xp = namespace(lower, upper)
        has_lower, has_upper = ~xp.isinf(lower), ~xp.isinf(upper)
        # An infinity would reach the gradient, even from the branch that is not taken.
        lower, upper = xp.where(has_lower, lower, 0.0), xp.where(has_upper, upper, 0.0)
        below_lower, above_upper = self.log_below(lower), self.log_above(upper)
        xp = namespace(below_lower)
        is_low = has_upper & (~has_lower | (below_lower < above_upper))
        tail = xp.where(is_low, self.log_below(upper), self.log_above(lower))
        beyond = xp.where(is_low, below_lower, above_upper) - tail
        is_closed = has_lower & has_upper
        kept = -xp.expm1(xp.minimum(xp.where(is_closed, beyond, -1.0), -_LEAST_GAP))
        return xp.where(has_lower | has_upper, tail, 0.0) + xp.where(is_closed, xp.log(kept), 0.0)


class Conditional(Errors):
    """The distribution of the latent response less μ, in each of some draws.

    Errors and results have the shape (..., row), where the leading axes are the draws'. A subclass
    gives `quantile` and the three methods of `Errors`.
    If the distribution changes with a row's columns it also overrides the methods that take
    `columns`, which are the design's, as (column, row). Until `at` is called, it describes a row at
    the columns' means.
    """

    #: What an axis says of residuals that have been through `as_typical`.
    rescaling: ClassVar[str] = ""

    @abstractmethod
    def quantile(self, level: float) -> Floats:
        """Return the error that has the chance `level` of a smaller one."""

    @property
    def affordable_draws(self) -> int:
        """How many draws a predictive distribution should average over, given what each costs."""
        return _USUAL_DRAWS

    def logit(self, errors: Floats) -> Floats:
        """Return the log odds of a smaller error."""
        return self.log_below(errors) - self.log_above(errors)

    def cdf(self, errors: Floats) -> Floats:
        """Return the chance of a smaller error."""
        return np.exp(self.log_below(errors))

    def cdf_and_density(self, errors: Floats) -> tuple[Floats, Floats]:
        """Return the distribution function and its derivative, as Newton's method needs them."""
        return np.exp(self.log_below(errors)), np.exp(self.log_density(errors))

    def at(self, columns: Floats) -> Self:
        """Return the distribution in the rows that have these columns."""
        return self

    def coefficients(self, level: float, size: int) -> Floats:
        """Return the quantile at `level` as coefficients of `size` columns, the intercept first."""
        return self.quantile(level) * (np.arange(size) == 0)

    def as_typical(self, residuals: Floats, columns: Floats) -> Floats:
        """Return the errors that have the same ranks in a row at the columns' means."""
        return residuals

    def is_extrapolated(self, columns: Floats) -> np.ndarray:
        """Mark the rows in which, in some draw, the spread is less than any fitted row's."""
        return np.zeros(columns.shape[1], dtype=bool)

    def would_cross(self, columns: Floats) -> np.ndarray:
        """Mark the rows in which `coefficients` put the quantiles near the median out of order."""
        return np.zeros(columns.shape[1], dtype=bool)

    def held_apart(self, level: float, columns: Floats) -> Floats | float:
        """Return what `quantile` adds to the line of `coefficients`, so that levels never cross."""
        return 0.0
