"""Coordinates in which a sharp edge of the response makes a straight ridge, not a curved one.

Rows crowded on an edge, as wages are on a legal minimum, fix the quantile there far more closely
than the median. Its coefficients are β + h(φ), where h = Σₖ Iₖ σₖ(e₀ + vₖ) is not linear
in the shape φ, so the posterior lies along a thin, curved ridge. A trajectory therefore moves

    β + r(φ),    r(φ) = h(φ) - h(φ₀) - h'(φ₀)(φ - φ₀),

in place of β. That is a shear, so it keeps volumes and the posterior is unchanged. It is also the
identity to first order at the Gaussian's centre φ₀, so the same Gaussian and prior serve, and the
loss takes up the difference between the prior's densities at β and at β + r.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from bqr_models.kernels.compiling import Floats, Scalars, kernel, named_scalars
from bqr_models.kernels.joint.spline import COUNT, KNOTS, MIDDLE, integrals
from bqr_models.kernels.numerics import linalg
from bqr_models.kernels.plumbing.references import by_reference

_INTEGRALS = np.array([integrals(z, np.ones(2)) for z in KNOTS])
#: The share of the rows that lie nearest each knot.
_SHARES = np.diff(expit(np.r_[-np.inf, (KNOTS[1:] + KNOTS[:-1]) / 2, np.inf]))
_EDGE = 0.2  # a knot's scale over the median's. The least of normal errors is about 0.55.


@by_reference
class Shear(NamedTuple):
    """One chain's change of coordinates, which is none while its `weights` are zero."""

    scalars: Scalars  # whether the chain's point is now in those coordinates
    weights: Floats  # Iₖ
    centre: Floats  # a whole point, of which β is not used
    at_centre: Floats  # h(φ₀)
    jacobian: Floats  # h'(φ₀), as (coefficient, parameter)
    mean: Floats  # of β's prior, as is the next
    variance: Floats
    gap: Floats  # r
    in_median: Floats  # the gradient in β


def new_shear(size: int, parameters: int) -> Shear:
    """Allocate a shear of so many coefficients. A chain gives it its own prior."""
    return Shear(
        scalars=named_scalars(is_applied=False),
        weights=np.zeros(COUNT),
        centre=np.zeros(parameters),
        at_centre=np.zeros(size),
        jacobian=np.zeros((size, parameters)),
        mean=np.zeros(size),
        variance=np.zeros(size),
        gap=np.zeros(size),
        in_median=np.zeros(size),
    )


def edge_weights(scales: Floats) -> Floats:
    """Return the Iₖ of the quantile that the rows fix most closely, or zeros if it has no edge."""
    if not scales.min() < _EDGE * scales[MIDDLE]:
        return np.zeros(COUNT)
    information = _SHARES * (scales.min() / scales) ** 2
    return information @ _INTEGRALS / information.sum()


@kernel
def write_gap(shear: Shear, point: Floats, planes: Floats) -> None:
    """Write r, given the `planes` of the sₖ at that point. An excluded slope stays at zero."""
    for j in range(len(shear.gap)):
        gap = -shear.at_centre[j]
        for k in range(COUNT):
            gap += shear.weights[k] * planes[k, j]
        for m in range(len(point)):
            gap -= shear.jacobian[j, m] * (point[m] - shear.centre[m])
        shear.gap[j] = gap if shear.variance[j] > 0.0 else 0.0


@kernel
def add_prior(shear: Shear, median: Floats, in_planes: Floats) -> float:
    """Return minus the log prior at β, less that at β + r, and carry the gradient through h.

    The last of `in_planes` is the gradient in β.
    """
    total = 0.0
    for j, gap in enumerate(shear.gap):
        shear.in_median[j] = 0.0
        if shear.variance[j] > 0.0:
            pull = (median[j] - shear.mean[j]) / shear.variance[j]
            total -= gap * (pull + 0.5 * gap / shear.variance[j])
            shear.in_median[j] = in_planes[COUNT, j] + pull
            in_planes[COUNT, j] -= gap / shear.variance[j]
    for k in range(COUNT):
        linalg.add_multiple(-shear.weights[k], shear.in_median, in_planes[k], len(median))
    return total


@kernel
def add_linear_part(shear: Shear, gradient: Floats) -> None:
    """Add what h'(φ₀) gives to the gradient, after `add_prior`."""
    for j, slope in enumerate(shear.in_median):
        linalg.add_multiple(slope, shear.jacobian[j], gradient, len(gradient))
