"""The contract that every term of a linear predictor keeps."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from bqr_models.inputs.design import Design
from bqr_models.inputs.formulas.expressions import Expression
from bqr_models.inputs.observations import Observations
from bqr_models.kernels.compiling import Floats
from bqr_models.kernels.shaped.cone import Inequalities
from bqr_models.kernels.structured.local import Runs
from bqr_models.kernels.structured.structure import Curve, Structure
from bqr_models.terms.added import UserVariables
from bqr_models.terms.fitted import Draws, Fitted, Profile, RegionMap, SurfaceMap

#: The terms that a formula asks for by calling their name.
REGISTRY: dict[str, type["Term"]] = {}


class Declared(ABC):
    """A part of a model that has variables of its own."""

    @abstractmethod
    def variables(self) -> dict[str, tuple[str, ...]]:
        """Return the dimensions of each variable that it declares."""

    @abstractmethod
    def coords(self) -> dict[str, tuple[Any, ...]]:
        """Return the labels along those dimensions."""


class BaseTerm(Declared):
    """One part of μ, with its prior and with what a fit says of it.

    It is encoded as columns by a `Term`, as a code for each row by an `IndexTerm`, or not at all by
    a `ComputedTerm`. Every method but `declare` has a default that adds or refuses nothing.
    """

    @abstractmethod
    def declare(self, batch: tuple[str, ...], sigma: Any) -> Any:
        """Declare its prior, and return its coefficients in the user's units.

        Each variable has the `batch` dimensions first. σ is on the working scale.
        """

    @property
    def user_variables(self) -> UserVariables:
        """What the user's own code declares in it."""
        return UserVariables()

    def require_distinct(self, taken: Collection[str]) -> None:
        """Refuse any name among its `user_variables` that the rest of the model has `taken`."""

    def require_new_rows(self) -> None:
        """Refuse to go on if it has a value only in the fitted rows."""

    def verify(self, draws: Draws) -> None:
        """Refuse saved draws that it could not have given."""

    def at_level(self, at: int) -> Self:
        """Return the term as one of several separate posteriors has it."""
        return self

    def structure(self, response_scale: float) -> Structure:
        """Describe to the kernels its codes, and the variances that they are to learn."""
        return Structure()

    def unpack(self, blocks: Draws) -> dict[str, Floats]:
        """Turn the blocks of a kernel's draws that its `structure` adds into its variables."""
        return {}

    def data_facts(self) -> list[str]:
        """State what a printed fit should say of its data, after counting the rows."""
        return []

    def prior_facts(self) -> list[str]:
        """State what a printed fit should say of its prior, after naming the model's."""
        return []

    def held_facts(self) -> list[str]:
        """State what a plot of the fitted quantiles assumes of it, beyond its columns' values."""
        return []

    def new_group_variance(self, grouping: str, draws: Draws) -> Floats | float:
        """Return in each draw the variance that it adds to the intercept of a new group."""
        return 0.0

    def effect_tables(self) -> list[str]:
        """Name the tables that `Fit.group_effects` can make of it."""
        return []

    def summaries(self, fit: Fitted) -> dict[str, Floats]:
        """Return the draws of each row that it adds to a summary, after the coefficients."""
        return {}

    def sd_rows(self) -> list[str]:
        """Name those `summaries` that are sds of effects, whose intervals are adjusted too."""
        return []

    def cautions(self, fit: Fitted) -> Iterable[tuple[str, str]]:
        """Give the kind and the text of each doubt about how it was fitted."""
        return ()

    def profiles(self, design: Design) -> Iterable[Profile]:
        """Give each curve that `plot_smooths` should draw of it."""
        return ()

    def maps(self, design: Design) -> Iterable[SurfaceMap | RegionMap]:
        """Give each surface, or set of regions, that `plot_smooths` should draw of it."""
        return ()

    def far_rows(self, design: Design, data: Any) -> Iterable[tuple[str, np.ndarray]]:
        """Give the label of each part that some new rows lie far outside of, and mark those."""
        return ()


@dataclass(frozen=True, eq=False)
class Term(BaseTerm):
    """Some columns of the design, with their coefficients' prior.

    A kernel sees each column less its `centre` and over its `scale`, and the response likewise. A
    coefficient in those units is a working one. A subclass's own fields are saved with a fit.

    A subclass that has a `name` and an ``encode`` can be called in a formula, and is then that
    formula's `SpecialTerm`.
    """

    #: Its variable in the ``pm.Model`` and in the draws.
    name: ClassVar[str]
    #: ``encode(*arguments, _state)`` gives a call's columns, and keeps what it learns in `_state`.
    encode: ClassVar[Any]
    #: Whether a summary lists its coefficients.
    listed: ClassVar[bool] = True
    #: Those of its own fields that are not saved, since it is given them again when it is rebuilt.
    rebuilt: ClassVar[tuple[str, ...]] = ()
    #: Whether it needs a sampler that learns variances.
    is_penalised: ClassVar[bool] = False
    #: Whether it leaves out what other terms span. If so, ``encode`` must first take from `_state`
    #: the key ``beside``: the fitted columns of the other terms that read any of the same inputs.
    gives_way: ClassVar[bool] = False

    labels: tuple[str, ...]  # of its coefficients
    block: slice  # of the design's columns, and so of a draw's coefficients
    centre: Floats
    scale: Floats
    unit: Floats  # a working coefficient of one, in the user's units

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls) and (encode := getattr(cls, "encode", None)):
            getattr(encode, "__func__", encode).__is_stateful_transform__ = True
            REGISTRY[cls.name] = cls

    @classmethod
    def takes_over(cls, call: Expression) -> bool:
        """Return whether a call of another term's name is of this kind, as ``s(x, z)`` is."""
        return False

    @classmethod
    def implied_term(cls, call: Expression) -> Expression | None:
        """Return the ordinary term that must stand beside a call, if there is one."""
        return None

    @classmethod
    def penalised_columns(cls, state: dict[str, Any]) -> Sequence[int]:
        """Return the positions, among one call's columns, of those that a penalty identifies."""
        return ()

    @classmethod
    def is_constrained(cls, state: dict[str, Any]) -> bool:
        """Return whether a call's coefficients have `inequalities`."""
        return False

    @classmethod
    def local_functions(
        cls, call: Expression, state: dict[str, Any], design: Design
    ) -> Runs | None:
        """Return a sparse basis that spans a call's columns, if it has one. It adds only speed."""
        return None

    @classmethod
    def argument_levels(cls, state: dict[str, Any]) -> list[Any] | None:
        """Return the levels of a call's first argument, if it takes that as a factor."""
        return None

    @classmethod
    def of(cls, data: Observations, block: slice, **fields: Any) -> Self:
        """Return the term for a block of the design's columns."""
        design = data.design
        centre, scale = design.centres[block], design.scales[block]
        return cls(design.names[block], block, centre, scale, data.scale / scale, **fields)

    @property
    def dims(self) -> tuple[str, ...]:
        """The dimension of its variable."""
        return (f"{self.name}_term",)

    def variables(self) -> dict[str, tuple[str, ...]]:
        names = [self.name, self.latent_name] if self.inequalities() else [self.name]
        return dict.fromkeys(names, self.dims)

    def coords(self) -> dict[str, tuple[Any, ...]]:
        return dict.fromkeys(self.dims, self.labels)

    @abstractmethod
    def normal_prior(self) -> tuple[Floats | float, Floats | float]:
        """Return the working coefficients' prior mean and variance."""

    def inequalities(self) -> list[Inequalities]:
        """Return what runs of its coefficients must satisfy, in the user's units.

        Its prior is then that of latent coefficients, which `kernels.shaped.cone` maps to ones that
        do satisfy them. `Penalised` declares both.
        """
        return []

    def working_inequalities(self) -> list[Inequalities]:
        """Return the `inequalities` of the working coefficients."""
        units = np.append(np.zeros(self.block.start), self.unit)
        return [Inequalities(own, matrix * units[own]) for own, matrix in self.inequalities()]

    @property
    def latent_name(self) -> str:
        """The variable that holds the latent coefficients, if it has `inequalities`."""
        return f"{self.name}_latent"

    def typical_variance(self, draws: Draws) -> Floats | float:
        """Return the prior variance that suits the draws, for adjusted intervals."""
        return self.normal_prior()[1]

    def curves(self) -> tuple[Curve, ...]:
        """Describe the runs of its coefficients whose sd is learned. `Penalised` derives them."""
        return ()

    @property
    def sd_name(self) -> str:
        """The variable that holds those sds."""
        return "smooth_sd"

    def structure(self, response_scale: float) -> Structure:
        return Structure(curves=self.curves())

    def unpack(self, blocks: Draws) -> dict[str, Floats]:
        return {self.sd_name: np.exp(blocks["log_smooth_sd"])} if blocks else {}

    def read(self, draws: Draws) -> Floats:
        """Return the draws of its columns' coefficients."""
        return draws[self.name]

    def to_user(self, working: Floats) -> Floats:
        """Turn its block of a kernel's draws into the user's units."""
        return working * self.unit

    def to_working(self, coefficients: Floats) -> Floats:
        """Turn coefficients in the user's units into those that a kernel had."""
        return coefficients / self.unit


def has_inequalities(design: Design) -> bool:
    """Return whether any of a design's terms constrains its coefficients."""
    calls = ((name, x) for name in design.encoder.special for x in design.encoder.calls_of(name))
    return any(REGISTRY[name].is_constrained(coding.own_state) for name, coding in calls)
