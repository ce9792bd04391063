"""Keeping a screened chain exact when most of its rows are not in memory."""

import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from bqr_models.kernels.approximation import Approximation
from bqr_models.kernels.compiling import Floats
from bqr_models.kernels.rows import Source
from bqr_models.kernels.screen import Screen, build_screen


class GrowingScreen:
    """A screen that chains share, and that fetches more rows when one of them needs more."""

    def __init__(self, source: Source, level: float, near: Approximation) -> None:
        self._source, self._near, self._lock = source, near, threading.Lock()
        self.screen = build_screen(source, level, near.centre, near.factor)

    def reach(self, distance: float) -> None:
        """Hold every row that can change sign within this distance of the centre."""
        with self._lock:
            if distance >= self.screen.radius:
                given = self.screen.level, self._near.centre, self._near.factor
                self.screen = build_screen(self._source, *given, radius=1.5 * distance)

    def run(self, sweeps: Callable[[Screen], None], state: Any, workspace: Floats) -> None:
        """Make some sweeps. If one left the screen, undo them all, fetch more rows, and repeat.

        The random stream is part of `state`, so the draws are those that all the rows would give.
        """
        arrays = list(_arrays(state))
        before = [array.copy() for array in arrays]
        while True:
            workspace[-1] = 0.0
            sweeps(self.screen)
            if not workspace[-1]:
                return
            self.reach(workspace[-1])
            for array, saved in zip(arrays, before, strict=True):
                array[...] = saved


def _arrays(state: Any) -> Iterator[np.ndarray]:
    if isinstance(state, np.ndarray):
        yield state
    elif isinstance(state, tuple):
        for part in state:
            yield from _arrays(part)
