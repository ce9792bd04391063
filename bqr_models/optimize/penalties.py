"""The lasso, the adaptive lasso and SCAD, each as one or more linear programs."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from bqr_models.errors import ConvergenceWarning, warn
from bqr_models.kernels.compiling import Floats
from bqr_models.optimize.check_loss import CheckLoss
from bqr_models.optimize.pilot import pilot_slopes

_MOST_PROGRAMS = 200


@dataclass(frozen=True)
class Units:
    """How a penalty measures slopes: `sizes`·|β| is a pure number, and `cost` is a unit of loss."""

    sizes: Floats
    cost: float


@dataclass(frozen=True)
class Lasso:
    """λ Σ|β_j|."""

    name: ClassVar[str] = "lasso"
    units: Units

    def adapted(self, loss: CheckLoss) -> Self:
        """Return the penalty, with whatever it learns from these rows."""
        return self

    @property
    def rates(self) -> Floats:
        """The charge for a unit of each slope near zero, at λ = 1."""
        return self.units.cost * self.units.sizes

    def value(self, slopes: Floats, strength: float) -> float:
        """Return the penalty at λ = `strength`."""
        kept = slopes != 0
        return strength * float(self.rates[kept] @ np.abs(slopes[kept]))

    def minimise(self, loss: CheckLoss, strength: float, start: Floats) -> Floats:
        """Return the penalised slopes. `start` affects only the speed."""
        charges = self.rates
        charges[np.isfinite(charges)] *= strength
        return loss.minimise_with(charges, charges, start)


@dataclass(frozen=True)
class AdaptiveLasso(Lasso):
    """λ Σ|β_j| / |b_j|^power, for pilot slopes b. A term whose pilot slope is zero stays out."""

    name: ClassVar[str] = "adaptive lasso"
    power: float = 1.0
    pilot: Floats | float = 1.0

    def adapted(self, loss: CheckLoss) -> Self:
        return replace(self, pilot=pilot_slopes(loss))

    @property
    def rates(self) -> Floats:
        with np.errstate(divide="ignore", over="ignore"):
            return super().rates / np.abs(self.units.sizes * self.pilot) ** self.power


@dataclass(frozen=True)
class Scad(Lasso):
    """The penalty whose slope is λ up to |β| = λ, then falls linearly to zero at |β| = aλ."""

    name: ClassVar[str] = "SCAD"
    concavity: float = 3.7

    def value(self, slopes: Floats, strength: float) -> float:
        sizes = np.minimum(self.units.sizes * np.abs(slopes), self.concavity * strength)
        concave = np.maximum(sizes - strength, 0) ** 2 / (2 * (self.concavity - 1))
        return self.units.cost * float(np.sum(strength * sizes - concave))

    def minimise(self, loss: CheckLoss, strength: float, start: Floats) -> Floats:
        """Run the difference-of-convex algorithm (Tu 2015, section 3.2.2) from the lasso's fit.

        SCAD is the lasso less a smooth convex function. Each program replaces that function by its
        tangent, so the objective falls, and the vertices run out after finitely many.
        """
        charges, tangent = strength * self.rates, np.zeros(len(start))
        slopes, best = start, math.inf
        for _ in range(_MOST_PROGRAMS):
            slopes = loss.minimise_with(charges + tangent, charges - tangent, slopes)
            objective = loss.value(slopes) + self.value(slopes, strength)
            beyond = (self.units.sizes * np.abs(slopes) - strength) / (self.concavity - 1)
            updated = np.sign(slopes) * self.rates * np.clip(beyond, 0, strength)
            if np.array_equal(updated, tangent) or objective >= best:
                return slopes
            tangent, best = updated, objective
        warn(
            f"SCAD had not settled after {_MOST_PROGRAMS} linear programs at penalty {strength:g}.",
            ConvergenceWarning,
        )
        return slopes
