"""The contract of a term that is any function of its own variables."""

from abc import abstractmethod
from typing import Any

from bqr_models.inputs.points import Points
from bqr_models.kernels.compiling import Floats
from bqr_models.terms.added import UserVariables
from bqr_models.terms.base import BaseTerm
from bqr_models.terms.fitted import Draws


class ComputedTerm(BaseTerm):
    """A part of μ that has neither columns nor codes, so the kernels know nothing of its variables.

    `declare` returns its value in each fitted row, as (..., row) in the latent response's units.
    """

    def variables(self) -> dict[str, tuple[str, ...]]:
        """Return none, since PyMC labels its draws."""
        return {}

    def coords(self) -> dict[str, tuple[Any, ...]]:
        return {}

    @property
    @abstractmethod
    def user_variables(self) -> UserVariables:
        """Its variables, one of which holds its value in each fitted row."""

    @abstractmethod
    def values(self, draws: Draws, points: Points) -> Floats | float:
        """Return the draws of its part of μ. Points that stand for no rows of data have none."""
