"""Following the posterior mode as the spike widens, and scoring the terms that each mode keeps."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bqr_models.kernels.compiling import Floats
from bqr_models.optimize.check_loss import CheckLoss, Mask
from bqr_models.optimize.criteria import extended_bic
from bqr_models.optimize.em import Posterior, State
from bqr_models.optimize.pilot import pilot_slopes
from bqr_models.optimize.ridge import ridge_for

# The default path starts with a spike that has this share of a slope's sampling variance.
_NARROWEST = 0.03
_WIDENING = 1.5
_MOST_POINTS = 80
_LEAST_SCALE = 1e-5
# A hot stage only has to reach the right basin, so its tolerance is this much looser.
_HOT_SLACK = 30


@dataclass(frozen=True)
class Mode:
    """The end of the EM iterations at one spike variance."""

    spike: float
    state: State
    inclusion: Floats
    log_posterior: float
    iterations: int
    converged: bool
    refitted: Floats  # the slopes of the kept terms, without the prior
    criterion: float


class SpikePath:
    """The paths of one design, which share their start and their refits."""

    def __init__(self, loss: CheckLoss, tolerance: float, max_iterations: int) -> None:
        self._loss, self._tolerance, self._most = loss, tolerance, max_iterations
        self._refits: dict[bytes, tuple[Floats, float]] = {}
        size, rows = loss.predictors.shape
        level, slopes = float(loss.levels[0]), pilot_slopes(loss)
        kept = int(np.count_nonzero(slopes))
        scale = loss.value(slopes) / loss.spread * rows / max(rows - kept - loss.has_intercept, 1)
        scale = max(scale, _LEAST_SCALE)
        residuals = (loss.residuals(slopes) - loss.intercepts(slopes)) / loss.spread
        standard = slopes / loss.spread
        slab = 10 + float(standard @ standard) / (scale * max(kept, 1))
        self._start = State(standard, residuals, scale, (kept + 1) / (2 * size + 2), slab)
        self._posterior = Posterior(
            ridge=ridge_for(loss.predictors, loss.has_intercept),
            response=(loss.response - loss.centre) / loss.spread,
            level=level,
            pilot_scale=scale,
            spike=_NARROWEST * scale / (rows * level * (1 - level)),
        )

    def follow(self, spikes: Floats | None, temperatures: Sequence[float]) -> list[Mode]:
        """Return the mode at each spike variance; by default, until no term is left."""
        if spikes is not None:
            return list(self._modes(spikes, temperatures))
        modes = []
        widening = self._posterior.spike * _WIDENING ** np.arange(_MOST_POINTS)
        for mode in self._modes(widening, temperatures):
            modes.append(mode)
            if not mode.refitted.any():
                break
        return modes

    def _modes(self, spikes: Floats, temperatures: Sequence[float]) -> Iterator[Mode]:
        state = self._start
        for spike in spikes.tolist():
            cold, iterations = replace(self._posterior, spike=spike), 0
            for temperature in temperatures:
                hot = replace(cold, temperature=temperature)
                state, count, _ = hot.climb(state, _HOT_SLACK * self._tolerance, self._most)
                iterations += count
            state, count, converged = cold.climb(state, self._tolerance, self._most)
            inclusion, height = cold.inclusion(state), cold.log_density(state)
            refitted, criterion = self._refit(inclusion > 0.5)
            yield Mode(
                spike, state, inclusion, height, iterations + count, converged, refitted, criterion
            )

    def _refit(self, kept: Mask) -> tuple[Floats, float]:
        if (key := kept.tobytes()) not in self._refits:
            slopes = self._loss.refit(kept)
            criterion = extended_bic(self._loss, self._loss.value(slopes), int(kept.sum()))
            self._refits[key] = slopes, criterion
        return self._refits[key]
