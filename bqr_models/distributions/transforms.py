"""Let variables be declared in the user's units while NUTS moves on a standard scale."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform


class Standardised(Transform):
    """Sample (x - location) / unit, for a distribution whose last parameters are location, scale.

    Without a `unit` the distribution's own scale serves, which is the non-centred form.
    """

    name = "standardised"
    ndim_supp = 0

    def __init__(self, unit: Any = None) -> None:
        self.unit = None if unit is None else np.asarray(unit)

    def _unit(self, inputs: tuple[Any, ...]) -> Any:
        return inputs[-1] if self.unit is None else self.unit

    def forward(self, value: Any, *inputs: Any) -> Any:
        """Standardise."""
        return (value - inputs[-2]) / self._unit(inputs)

    def backward(self, value: Any, *inputs: Any) -> Any:
        """Return to the user's units."""
        return inputs[-2] + value * self._unit(inputs)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        """Return the log of the unit."""
        return pt.log(self._unit(inputs)) + pt.zeros_like(value)
