"""Group effects from which the joint model's chains can start.

A chain that started without them would first fit its errors' shape to the differences between the
groups. Where those dwarf the errors, it can stay in that shape. So a few rough Gibbs sweeps of a
normal mixed model come first, with independent effects, and with less weight on wild rows.
"""

from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats
from bqr_models.kernels.joint.curvature import normal_fit, typical_size
from bqr_models.kernels.plumbing.rows import Index, Rows
from bqr_models.kernels.structured.structure import Structure, Terms

_SWEEPS = 20
_SD_OVER_MEDIAN = 1.4826  # of a normal variable's distance from its centre
_WILD = 2.0  # sds, beyond which a residual has Huber's weight
_LEAST_SD = 1e-12
_DISPERSION = 0.5  # of a chain's first log sds


class FirstEffects(NamedTuple):
    """A rough draw of every grouping."""

    effects: list[Floats]  # each as (group, effect)
    sds: list[Floats]
    offset: Floats  # their part of each row's location

    def begin(self, rng: np.random.Generator, terms: Terms) -> None:
        """Put a chain's `terms` there, with sds of its own."""
        for k, (effects, sds) in enumerate(zip(self.effects, self.sds, strict=True)):
            (_, effect, spread), (_, last_effect, last_spread) = terms.starts[k : k + 2]
            terms.effects[effect:last_effect] = effects.ravel()
            log_sds = np.log(sds) + _DISPERSION * rng.standard_normal(len(sds))
            terms.spreads[spread:last_spread] = np.diag(log_sds).ravel()


def first_effects(
    rows: Rows, structure: Structure, residual: Floats, mean: Floats, variance: Floats
) -> FirstEffects:
    """Draw them, from the `residual` of a fit without them and the coefficients' normal prior."""
    indices = [each.term for each in structure.groupings]
    rng = np.random.default_rng(0)  # every chain shares this start
    sd = _error_sd(residual)
    effects = [np.zeros((index.levels, len(index.values))) for index in indices]
    sds = [sd / _sizes(index) for index in indices]
    parts = np.zeros((len(indices), len(residual)))
    for _ in range(_SWEEPS):
        weights = rows.weights / (sd * np.maximum(sd, np.abs(residual) / _WILD))
        for k, index in enumerate(indices):
            residual = residual + parts[k]
            effects[k] = _draw_effects(rng, index, residual, weights, sds[k])
            parts[k] = np.einsum("ia,ai->i", effects[k][index.codes], index.values)
            residual -= parts[k]
            # One more effect, of the errors' size, keeps the sd of a few groups from zero.
            squares = np.sum(effects[k] ** 2, axis=0) + (sd / _sizes(index)) ** 2
            sds[k] = np.sqrt(squares / (index.levels + 1))
        left = rows.response - parts.sum(axis=0)
        coefficients = normal_fit(Rows(rows.columns, left, weights), mean, variance)
        residual = left - coefficients @ rows.columns
        sd = _error_sd(residual)
    return FirstEffects(effects, sds, parts.sum(axis=0))


def _error_sd(residual: Floats) -> float:
    return max(_SD_OVER_MEDIAN * typical_size(residual), _LEAST_SD)


def _sizes(index: Index) -> Floats:
    """Return the root mean square of the values that multiply each effect, or 1 if that is 0."""
    sizes = np.sqrt(np.mean(index.values**2, axis=1))
    return np.where(sizes > 0, sizes, 1.0)


def _draw_effects(
    rng: np.random.Generator, index: Index, residual: Floats, weights: Floats, sds: Floats
) -> Floats:
    """Draw from their normal conditional, given each row's precision as its weight."""
    values = index.values * sds[:, None]

    def by_group(each: Floats) -> Floats:
        return np.array(
            [np.bincount(index.codes, weights * z * each, index.levels) for z in values]
        )

    # The eigenvalues, unlike a Cholesky factor, survive a precision that rounding has spoilt.
    information, axes = np.linalg.eigh(np.transpose([by_group(z) for z in values]))
    precision = 1 + np.maximum(information, 0)
    pull = np.einsum("gab,ag->gb", axes, by_group(residual))
    along = (pull + np.sqrt(precision) * rng.standard_normal(pull.shape)) / precision
    return sds * np.einsum("gab,gb->ga", axes, along)
