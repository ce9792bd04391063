"""What the kernels know of a model's index terms and smooths."""

import math
from typing import NamedTuple

import numpy as np

from bqr_models.kernels.compiling import Floats, Integers, kernel
from bqr_models.kernels.plumbing.layout import Layout
from bqr_models.kernels.plumbing.references import by_reference
from bqr_models.kernels.plumbing.rows import Index
from bqr_models.kernels.plumbing.state import State

#: Each sd has a half-t prior with so many degrees of freedom.
FREEDOM = 3.0
_WATCHED_LEVELS = 32


class Grouping(NamedTuple):
    """An index term. Its effects are normal, with a fixed `variance` or a learned covariance."""

    term: Index  # whose values, times the effects, are in working units
    variance: Floats = np.empty(0)  # of each effect
    scales: Floats = np.empty(0)  # of each sd's prior
    shapes: Floats = np.empty((0, 0))  # of each partial correlation's beta prior; 0 if it is zero


class Curve(NamedTuple):
    """Coefficients of the dense block from `start` on, with the sds θ·`relative`."""

    start: int
    relative: Floats
    scale: float  # of θ's half-t prior, or the median of its lognormal one
    hold: float = 0.0  # the sd of log θ, if its prior is lognormal


class Structure(NamedTuple):
    """All such terms of a model."""

    groupings: tuple[Grouping, ...] = ()
    curves: tuple[Curve, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.groupings or self.curves)

    def blocks(self) -> dict[str, int]:
        """Name and size its blocks of a draw.

        A grouping's spread is a square: log sds on the diagonal, and below it the inverse
        hyperbolic tangents of the partial correlations.
        """
        sizes = {
            "log_smooth_sd": len(self.curves),
            "spreads": sum(each.shapes.size for each in self.groupings),
            "effects": sum(each.term.width for each in self.groupings),
        }
        return sizes if self else {}

    def watched(self, layout: Layout, *names: str) -> np.ndarray:
        """Return the positions of these blocks, its sds, and some of any large factor's levels."""
        fixed = sum(len(each.variance) for each in self.groupings)
        some = np.linspace(0, fixed - 1, min(fixed, _WATCHED_LEVELS)).astype(int)
        spans = layout.span(*names), layout.span("log_smooth_sd", "spreads")
        return np.r_[*spans, layout.span("effects").start + some] if self else np.r_[spans[0]]


@by_reference
class Terms(NamedTuple):
    """One chain's structure, in flat arrays that `factor_at` and `curve_at` cut up."""

    codes: Integers  # (grouping, row)
    values: Floats
    starts: Integers  # of each grouping, and of an end, among the values, effects and spreads
    scales: Floats
    shapes: Floats
    units: Floats
    curve_spans: Integers
    relative: Floats  # by coefficient
    curve_scales: Floats
    curve_holds: Floats
    log_smooth_sd: Floats  # this and the next two are views of the draw
    spreads: Floats
    effects: Floats


def new_terms(
    rng: np.random.Generator, structure: Structure, layout: Layout, state: State, skipped: int = 0
) -> Terms:
    """Start a chain's terms. Its coefficients may lack the first `skipped` of the dense block."""
    groupings, curves = structure
    rows = len(groupings[0].term.codes) if groupings else 0
    sizes = [(len(x.term.values), x.term.width, x.shapes.size) for x in groupings]
    starts = np.cumsum([(0, 0, 0), *sizes], axis=0)
    scales, units = np.zeros(starts[-1, 0]), np.ones(starts[-1, 1])
    log_smooth_sd, spreads, effects = (state.draw[layout.span(x)] for x in structure.blocks())
    for each, (value, effect, spread) in zip(groupings, starts, strict=False):
        scales[value : value + len(each.scales)] = each.scales
        units[effect : effect + len(each.variance)] = np.sqrt(each.variance)
        first = np.diag(np.log(0.5 * each.scales) + 0.5 * rng.standard_normal(len(each.scales)))
        spreads[spread : spread + first.size] = first.ravel()
        if len(each.scales):  # not zero, from where a centred move would send the sd to zero too
            noise = rng.standard_normal((each.term.levels, len(first))) * np.exp(np.diag(first))
            effects[effect : effect + noise.size] = 0.5 * noise.ravel()
    spans = np.array([(x.start, x.start + len(x.relative)) for x in curves], np.int64) - skipped
    relative, curve_scales = np.zeros(len(state.coefficients)), np.array([x.scale for x in curves])
    for curve, (start, stop) in zip(curves, spans, strict=True):
        relative[start:stop] = curve.relative
    log_smooth_sd[:] = np.log(curve_scales) + 0.5 * rng.standard_normal(len(curves))
    codes = np.array([each.term.codes for each in groupings], np.int64)
    return Terms(
        codes=codes.reshape(len(groupings), rows),
        values=np.vstack([np.empty((0, rows)), *(each.term.values for each in groupings)]),
        starts=starts,
        scales=scales,
        shapes=np.hstack([[], *(each.shapes.ravel() for each in groupings)]),
        units=units,
        curve_spans=spans.reshape(-1, 2),
        relative=relative,
        curve_scales=curve_scales,
        curve_holds=np.array([each.hold for each in curves]),
        log_smooth_sd=log_smooth_sd,
        spreads=spreads,
        effects=effects,
    )


class Factor(NamedTuple):
    """One grouping. Group g's effect a is ``effects[g * size + a]``."""

    codes: Integers  # of each row's group, or -1 for a base level
    values: Floats
    effects: Floats
    units: Floats  # each effect's sd if that is fixed, and else one
    spread: Floats  # empty if the variances are fixed
    scales: Floats
    shapes: Floats
    size: int
    groups: int


@kernel
def factor_at(terms: Terms, k: int) -> Factor:
    """Return views of one grouping."""
    first, last = terms.starts[k], terms.starts[k + 1]
    effects, size = terms.effects[first[1] : last[1]], last[0] - first[0]
    return Factor(
        terms.codes[k],
        terms.values[first[0] : last[0]],
        effects,
        terms.units[first[1] : last[1]],
        terms.spreads[first[2] : last[2]],
        terms.scales[first[0] : last[0]],
        terms.shapes[first[2] : last[2]],
        size,
        len(effects) // size,
    )


@kernel
def add_effects(factor: Factor, sign: float, out: Floats) -> None:
    """Add `sign` times the grouping's part of each fitted value."""
    for a in range(factor.size):
        values = factor.values[a]
        for i, group in enumerate(factor.codes):
            if group >= 0:
                out[i] += sign * values[i] * factor.effects[group * factor.size + a]


@kernel
def write_root(factor: Factor, root: Floats) -> None:
    """Write the lower triangle of L, where LL' is the covariance of a group's effects.

    Effects whose variances are fixed are measured in their `units`, so their L is one.
    """
    for a in range(factor.size):
        remaining = math.exp(factor.spread[a * factor.size + a]) if len(factor.spread) else 1.0
        for b in range(a):
            angle = factor.spread[a * factor.size + b]
            root[a, b] = remaining * math.tanh(angle)
            remaining /= math.cosh(angle)
        root[a, a] = remaining


@kernel
def is_free(factor: Factor, entry: int) -> bool:
    """Whether an entry of the spread is a parameter."""
    return entry % (factor.size + 1) == 0 or factor.shapes[entry] > 0.0


@kernel
def log_spread_prior(factor: Factor, entry: int) -> float:
    """Return the log prior density of a free entry of the spread."""
    if entry % (factor.size + 1) == 0:
        return log_sd_prior(factor.spread[entry], factor.scales[entry // factor.size])
    return -2.0 * factor.shapes[entry] * math.log(math.cosh(factor.spread[entry]))


@kernel
def log_sd_prior(log_sd: float, scale: float) -> float:
    """Return the log density of the logarithm of a half-t variable."""
    return log_sd - 0.5 * (FREEDOM + 1.0) * math.log1p((math.exp(log_sd) / scale) ** 2 / FREEDOM)


@kernel
def log_held_prior(log_sd: float, scale: float, hold: float) -> float:
    """Return the log density of a log sd that is normal with the sd `hold`, or else half-t."""
    if hold:
        return -0.5 * ((log_sd - math.log(scale)) / hold) ** 2
    return log_sd_prior(log_sd, scale)


@kernel
def set_curve_variances(terms: Terms, state: State, curve: int) -> None:
    """Bring a curve's prior variances in line with its θ."""
    sd = math.exp(terms.log_smooth_sd[curve])
    for j in range(terms.curve_spans[curve, 0], terms.curve_spans[curve, 1]):
        state.prior.variance[j] = (sd * terms.relative[j]) ** 2
