"""The contract that every coefficient prior keeps."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bqr_models.distributions.transforms import Standardised
from bqr_models.inputs import options
from bqr_models.inputs.design import Design
from bqr_models.kernels.compiling import Floats

REGISTRY: dict[str, type["Prior"]] = {}


@dataclass(frozen=True)
class Slopes:
    """What a prior needs to declare ``beta`` in the user's units."""

    unit: Floats  # a slope of one on the prior's scale, in the user's units
    sigma: Any  # on the prior's scale, shaped to broadcast against the slopes
    batch: tuple[str, ...]  # ("tau",) when each of several levels has its own parameters

    def dims(self, *own: str) -> tuple[str, ...] | None:
        """Return the dimensions of a variable that has the dimensions `own` at each level."""
        return (*self.batch, *own) or None

    def declare(self, family: Any, scale: Any, *, centred: bool = True) -> Any:
        """Declare ``beta`` from a location-scale `family`, with `scale` on the prior's scale."""
        transform = Standardised(self.unit if centred else None)
        dims = self.dims("term")
        return family("beta", 0.0, scale * self.unit, dims=dims, default_transform=transform)


@dataclass(frozen=True)
class Prior(ABC):
    """A prior on the slopes that is normal given each slope's variance.

    A subclass is a frozen dataclass of hyperparameters. It declares itself to PyMC in `declare`,
    and gives the same prior's conditional draw as the kernel `update`, which is called as
    ``update(stream, slopes, variance, state, settings)`` and rewrites `variance` and `state`.
    """

    name: ClassVar[str]
    update: ClassVar[Any]
    #: The declared hyperparameters and their dimensions, in the order that `state` begins with.
    sampled: ClassVar[Mapping[str, tuple[str, ...]]] = {}

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            REGISTRY[cls.name] = cls

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            if field.type is float:
                label = f"{type(self).__name__}'s {field.name}"
                value = options.number(label, getattr(self, field.name), above=0)
                object.__setattr__(self, field.name, value)

    @abstractmethod
    def declare(self, slopes: Slopes) -> Any:
        """Add the hyperparameters and ``beta`` to the model in context, and return ``beta``."""

    @abstractmethod
    def typical_variance(self, draws: Mapping[str, Floats], design: Design) -> Floats | float:
        """Return each slope's prior variance at typical posterior values of the hyperparameters."""

    def settings(self, design: Design) -> Floats:
        """Return the fixed numbers that `update` reads: by default the fields, in order."""
        return np.array(dataclasses.astuple(self), dtype=np.float64)

    def start(self, design: Design) -> tuple[Floats, Floats]:
        """Return a chain's first `variance` and `state`."""
        size = sum(len(design.terms) if dims else 1 for dims in self.sampled.values())
        return np.ones(len(design.terms)), np.ones(size)

    @property
    def follows_sigma(self) -> bool:
        """Whether `variance` is in units of σ, so that `update` sees the slopes over √σ."""
        return False


def as_prior(prior: Any) -> Prior:
    """Return the prior that a name or an object stands for."""
    if isinstance(prior, Prior):
        return prior
    if isinstance(prior, type) and issubclass(prior, Prior):
        return prior()
    return REGISTRY[options.choice("prior", prior, sorted(REGISTRY))]()
