"""What a fit needs to know of a variable that the user declared, even without the code."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

from bqr_models.lazy import pm, pt


class Added(NamedTuple):
    """A free or deterministic variable of the user's."""

    name: str
    is_free: bool
    #: The ends of its prior's support, where those are fixed numbers.
    lower: float = -math.inf
    upper: float = math.inf


class UserVariables(NamedTuple):
    """What the user's own code declares in some terms. The kernels know nothing of these."""

    parts: tuple[str, ...] = ()  # the variables that hold the terms' parts of μ in each fitted row
    added: tuple[Added, ...] = ()  # those that a summary lists
    latent: tuple[str, ...] = ()  # the free ones that have a value for each row
    observed: tuple[str, ...] = ()  # the observed ones that have a value for each row

    @classmethod
    def joined(cls, terms: Iterable[Self]) -> Self:
        """Return those of several terms together."""
        fields = zip(*terms, strict=True)
        return cls._make(tuple(itertools.chain(*field)) for field in fields)

    @property
    def recorded(self) -> tuple[str, ...]:
        """The variables that a fit's draws must have."""
        return (*self.parts, *(each.name for each in self.added if each.is_free))


def describe_added(model: pm.Model, names: Iterable[str]) -> tuple[Added, ...]:
    """Describe those of the named variables that have draws, with the free ones first."""
    wanted = set(names)
    free = [Added(x.name, True, *_support(model, x)) for x in model.free_RVs if x.name in wanted]
    return (*free, *(Added(x.name, False) for x in model.deterministics if x.name in wanted))


def _support(model: pm.Model, variable: Any) -> tuple[float, float]:
    """Read a variable's support from the transform that NUTS would move it on."""
    from pymc.logprob import transforms
    from pytensor.tensor.exceptions import NotScalarConstantError

    match transform := model.rvs_to_transforms[variable]:
        case transforms.LogTransform():
            return 0.0, math.inf
        case transforms.LogOddsTransform():
            return 0.0, 1.0
        case transforms.IntervalTransform():
            ends = [-math.inf, math.inf]
            for at, end in enumerate(transform.args_fn(*variable.owner.inputs)):
                try:
                    if end is not None:
                        ends[at] = float(pt.get_underlying_scalar_constant_value(pt.as_tensor(end)))
                except NotScalarConstantError:
                    continue
            return ends[0], ends[1]
    return -math.inf, math.inf
