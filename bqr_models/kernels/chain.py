"""The contract between a sampler and whatever drives it."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from bqr_models.kernels.compiling import Floats


class Rows(NamedTuple):
    """The data on the working scale, shared by all chains."""

    columns: Floats  # (coefficients, rows)
    response: Floats
    weights: Floats


class Chain(Protocol):
    """One Markov chain. Its draws do not depend on how they are split among calls."""

    def __call__(self, out: Floats, tuning: bool, /) -> None:
        """Fill each row of `out` with the next draw."""


#: Starts a chain at a dispersed point.
type Starter = Callable[[np.random.Generator], Chain]
