"""Slice sampling of one number (Neal 2003), by shrinking a fixed bracket.

The caller owns the density, since a kernel that took a function could not be cached::

    trial = first_trial(stream, x, log_density(x), width)
    while fails(trial, log_density(trial.point)):
        trial = next_trial(stream, trial)
"""

from typing import NamedTuple

from bqr_models.kernels.compiling import kernel
from bqr_models.kernels.random import Stream, exponential, uniform


class Trial(NamedTuple):
    """A `point` in the bracket, which is the draw if its log density reaches `height`."""

    point: float
    height: float
    origin: float
    lower: float
    upper: float


@kernel
def first_trial(stream: Stream, origin: float, log_density: float, width: float) -> Trial:
    """Place a bracket of this width at random over the `origin`."""
    lower = origin - width * uniform(stream)
    point = lower + width * uniform(stream)
    return Trial(point, log_density - exponential(stream), origin, lower, lower + width)


@kernel
def next_trial(stream: Stream, trial: Trial) -> Trial:
    """Cut the bracket at the point that failed."""
    below = trial.point < trial.origin
    lower, upper = (trial.point, trial.upper) if below else (trial.lower, trial.point)
    point = lower + (upper - lower) * uniform(stream)
    return Trial(point, trial.height, trial.origin, lower, upper)


@kernel
def fails(trial: Trial, log_density: float) -> bool:
    """Whether to try again. A bracket that has closed ends the search, whatever the density."""
    return not log_density >= trial.height and trial.upper - trial.lower > 1e-12 * (
        1.0 + abs(trial.origin)
    )
