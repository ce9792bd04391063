"""The default prior."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from bqr_models.inputs.design import Design
from bqr_models.kernels.compiling import Floats, kernel
from bqr_models.kernels.random import Stream
from bqr_models.priors.base import Prior, Slopes


@dataclass(frozen=True)
class Normal(Prior):
    """Independent normal slopes, βⱼ ~ N(0, sd²).

    Parameters
    ----------
    sd : float
        On standardised data a slope rarely exceeds 1, so the default is weakly informative.
    """

    name = "normal"
    sd: float = 10.0

    def declare(self, slopes: Slopes) -> Any:
        """Declare the slopes."""
        return slopes.declare(pm.Normal, self.sd)

    @staticmethod
    @kernel
    def update(stream: Stream, slopes: Floats, variance: Floats, state: Floats, sd: Floats) -> None:
        """Leave the variances as they are."""

    def start(self, design: Design) -> tuple[Floats, Floats]:
        """Return the variances, which never change."""
        return np.full(len(design.terms), self.sd**2), np.empty(0)

    def typical_variance(self, slopes: Floats) -> float:
        """Return sd²."""
        return self.sd**2
