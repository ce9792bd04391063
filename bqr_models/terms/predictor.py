"""The sum of a model's terms."""

import functools
import itertools
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np

from bqr_models.inputs.design import Design
from bqr_models.inputs.observations import Observations
from bqr_models.inputs.points import Points
from bqr_models.kernels.compiling import Floats
from bqr_models.kernels.plumbing.rows import Index
from bqr_models.kernels.shaped.cone import Cone
from bqr_models.kernels.structured.structure import Structure
from bqr_models.lazy import pm, pt
from bqr_models.priors.base import Prior
from bqr_models.terms.added import UserVariables
from bqr_models.terms.base import REGISTRY, BaseTerm, Declared, Term
from bqr_models.terms.beta import Beta
from bqr_models.terms.computed import ComputedTerm
from bqr_models.terms.factor import LargeFactor, large_factors
from bqr_models.terms.fitted import Draws, Fitted, Profile, RegionMap, SurfaceMap
from bqr_models.terms.group import group_terms
from bqr_models.terms.indexed import IndexTerm
from bqr_models.terms.intercept import Intercept
from bqr_models.terms.linear import Linear
from bqr_models.terms.penalised import Penalised

_TURNED_AT_ONCE = 256  # draws, so that transposing many coefficients stays in the cache


class Location(Protocol):
    """The declared μ."""

    def __call__(self, columns: Floats, offset: Floats | float | None = None) -> Any:
        """Return μ for columns like the design's. The `offset` is by default the fitted rows'."""


@dataclass(frozen=True)
class LinearPredictor(Declared):
    """μ = the sum of the terms. The kernels see those with columns as one dense block.

    The terms are in the design's order. There is always one `Intercept` and one `Linear`, though
    either may have no column.
    """

    terms: tuple[BaseTerm, ...]
    response_centre: float
    response_scale: float

    @classmethod
    def of(
        cls, data: Observations, intercept: Intercept, prior: Prior, term_priors: Any = None
    ) -> Self:
        """Return the terms that the design's formula asks for, with `prior` on the slopes."""
        factors = large_factors(data, prior)
        taken = [each.places for each in factors if each.listed]
        linear = Linear.with_priors(data, prior, term_priors, taken)
        blocks = data.design.encoder.special
        special = (REGISTRY[name].of(data, block) for name, block in blocks.items())
        terms = intercept, *special, linear, *factors, *group_terms(data)
        return cls(terms, data.centre, data.scale)

    def of_kind[T](self, kind: type[T]) -> tuple[T, ...]:
        """Return the terms of one class, for code whose one job is that kind of term."""
        return tuple(term for term in self.terms if isinstance(term, kind))

    @functools.cached_property
    def dense(self) -> tuple[Term, ...]:
        """The terms that have columns."""
        return tuple(term for term in self.terms if isinstance(term, Term) and term.labels)

    @functools.cached_property
    def indexed(self) -> tuple[IndexTerm, ...]:
        """The terms that are held as codes."""
        return tuple(term for term in self.terms if isinstance(term, IndexTerm))

    @functools.cached_property
    def effect_places(self) -> dict[IndexTerm, slice]:
        """Where each index term's effects lie, when all of them are put end to end."""
        ends = itertools.accumulate((term.fitted.width for term in self.indexed), initial=0)
        spans = (slice(*span) for span in itertools.pairwise(ends))
        return dict(zip(self.indexed, spans, strict=True))

    @functools.cached_property
    def computed(self) -> tuple[ComputedTerm, ...]:
        """The terms that are functions of variables of their own."""
        return tuple(term for term in self.terms if isinstance(term, ComputedTerm))

    @functools.cached_property
    def penalised(self) -> tuple[Penalised, ...]:
        """The terms with columns whose prior variances are learned."""
        return tuple(term for term in self.terms if isinstance(term, Penalised))

    @property
    def is_dense(self) -> bool:
        """Whether μ is the design's columns times their coefficients, and no more."""
        return all(isinstance(term, Term) for term in self.terms)

    @functools.cached_property
    def intercept(self) -> Intercept:
        """The intercept."""
        return self.of_kind(Intercept)[0]

    @functools.cached_property
    def linear(self) -> Linear:
        """The ordinary slopes that have columns."""
        return self.of_kind(Linear)[0]

    @functools.cached_property
    def beta(self) -> Beta:
        """All the slopes, with those of the large factors."""
        return Beta(self.linear, [each for each in self.of_kind(LargeFactor) if each.listed])

    @functools.cached_property
    def _listed_first(self) -> list[Term]:
        """The terms whose coefficients a summary lists before the slopes."""
        return [term for term in self.dense if term.listed and term is not self.linear]

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """The coefficients that a summary lists, which end with the slopes."""
        return (*(label for term in self._listed_first for label in term.labels), *self.beta.labels)

    @property
    def slopes(self) -> slice:
        """The slopes' positions among the `names`."""
        return slice(len(self.names) - len(self.beta.labels), len(self.names))

    def variables(self) -> dict[str, tuple[str, ...]]:
        parts = (*self.dense, self.beta, *self.indexed)
        return {name: dims for part in parts for name, dims in part.variables().items()}

    def coords(self) -> dict[str, tuple[Any, ...]]:
        parts = (*self.dense, self.beta, *self.indexed)
        return {dim: labels for part in parts for dim, labels in part.coords().items()}

    def replacing(self, changes: Mapping[Any, BaseTerm]) -> Self:
        """Return the predictor with the terms that are keys of `changes` exchanged."""
        terms = tuple(changes.get(term, term) for term in self.terms)
        return self if terms == self.terms else replace(self, terms=terms)

    def at_level(self, at: int) -> Self:
        """Return the terms as one of several separate posteriors has them."""
        return self.replacing({term: term.at_level(at) for term in self.terms})

    def held_at(self, pilots: Sequence[Draws], pilot_rates: Floats) -> Self:
        """Hold every penalty at the strength that it had in each level's pilot chain."""
        return self.replacing({term: term.held_at(pilots, pilot_rates) for term in self.penalised})

    def restored(self, data: Observations, saved: Mapping[str, dict[str, Any]]) -> Self:
        """Put back each term's `saved` fields, on the response's scale that was saved."""
        changes = {
            term: replace(term, unit=data.scale / term.scale, **saved.get(term.name, {}))
            for term in (self.intercept, *self.dense, self.linear)
        }
        return type(self)(self.replacing(changes).terms, data.centre, data.scale)

    def structure(self) -> Structure:
        """Describe to the kernels what goes beyond a dense block under one prior."""
        parts = [term.structure(self.response_scale) for term in self.terms]
        groupings = tuple(each for part in parts for each in part.groupings)
        return Structure(groupings, tuple(each for part in parts for each in part.curves))

    @functools.cached_property
    def constrained(self) -> tuple[Term, ...]:
        """The terms whose coefficients must satisfy inequalities."""
        return tuple(term for term in self.dense if term.inequalities())

    @functools.cached_property
    def cone(self) -> Cone | None:
        """All the inequalities of the working coefficients, if there are any."""
        parts = [each for term in self.constrained for each in term.working_inequalities()]
        return Cone.of(parts, self.linear.block.stop) if parts else None

    def declared_constrained(self) -> Any:
        """Return the declared working coefficients, with zeros for terms that are unconstrained."""
        working = pt.zeros(self.linear.block.stop)
        for term in self.constrained:
            working = working[term.block].set(term.to_working(pm.modelcontext(None)[term.name]))
        return working

    @functools.cached_property
    def _spans(self) -> list[dict[str, slice]]:
        """Each term's part of each block that the `structure` adds to a kernel's draw."""
        found, filled = [], Counter[str]()
        for term in self.terms:
            sizes = term.structure(self.response_scale).blocks()
            found.append({x: slice(filled[x], filled[x] + size) for x, size in sizes.items()})
            filled.update(sizes)
        return found

    @functools.cached_property
    def user_variables(self) -> UserVariables:
        """What the user's own code declares in any of the terms."""
        return UserVariables.joined(term.user_variables for term in self.terms)

    def require_distinct(self, others: Collection[str]) -> None:
        """Refuse a name of the user's that a term has, or that is among some `others`."""
        taken = {*self.variables(), *self.coords(), *self.names, *others}
        for term in self.terms:
            term.require_distinct(taken)

    def require_new_rows(self) -> None:
        """Refuse to go on if μ has a value only in the fitted rows."""
        for term in self.terms:
            term.require_new_rows()

    def verify(self, draws: Draws) -> None:
        """Refuse saved draws that the terms could not have given."""
        for term in self.terms:
            term.verify(draws)

    def prior_facts(self) -> list[str]:
        """State the terms' priors that differ from the model's."""
        return [fact for term in self.terms for fact in term.prior_facts()]

    def held_facts(self) -> list[str]:
        """State what a plot of the fitted quantiles assumes of the terms."""
        return list(dict.fromkeys(fact for term in self.terms for fact in term.held_facts()))

    def new_group_variance(self, grouping: str, draws: Draws) -> Floats | float:
        """Return in each draw the variance that the terms add to the intercept of a new group."""
        return sum(term.new_group_variance(grouping, draws) for term in self.terms)

    def effect_tables(self) -> list[str]:
        """Name the tables of effects that the terms have."""
        return [name for term in self.terms for name in term.effect_tables()]

    def sd_rows(self) -> list[str]:
        """Name the summary's rows that are sds of effects."""
        return [name for term in self.terms for name in term.sd_rows()]

    def summaries(self, fit: Fitted) -> dict[str, Floats]:
        """Return the draws of the rows that the terms add to a summary."""
        terms = (*self.indexed, *self.dense)
        return {name: draws for term in terms for name, draws in term.summaries(fit).items()}

    def cautions(self, fit: Fitted) -> list[tuple[str, str]]:
        """Return the kind and the text of each of the terms' doubts."""
        return [caution for term in self.terms for caution in term.cautions(fit)]

    def profiles(self, design: Design) -> list[Profile]:
        """Return the curves that the terms have to draw."""
        return [profile for term in self.terms for profile in term.profiles(design)]

    def maps(self, design: Design) -> list[SurfaceMap | RegionMap]:
        """Return the surfaces and the sets of regions that the terms have to draw."""
        return [each for term in self.terms for each in term.maps(design)]

    def far_rows(self, design: Design, data: Any) -> list[tuple[str, np.ndarray]]:
        """Return the label of each part that some new rows lie far outside of, and mark those."""
        return [each for term in self.terms for each in term.far_rows(design, data)]

    @functools.cached_property
    def basis(self) -> Floats | None:
        """The matrix B for which the working columns are B' times the design's, if they differ."""
        if self.linear.working_basis is None:
            return None
        basis = np.eye(self.linear.block.stop)
        basis[self.linear.block, self.linear.block] = self.linear.working_basis
        return basis

    def working_columns(self, columns: Floats) -> Floats:
        """Turn columns like the design's into working ones."""
        return columns if self.basis is None else self.basis.T @ columns

    @property
    def under_prior(self) -> slice:
        """The working coefficients that the model's prior covers."""
        return slice(self.linear.block.start + len(self.linear.named), self.linear.block.stop)

    def typical_variance(self, draws: Draws, working: Floats) -> Floats:
        """Return the prior variances that suit some draws, whose `working` form is given too."""
        variance, covered = self.normal_prior()[1], self.under_prior
        for term in self.dense:
            variance[term.block] = term.typical_variance(draws)
        variance[covered] = self.linear.prior.typical_variance(working[:, covered])
        return variance

    def normal_prior(self) -> tuple[Floats, Floats]:
        """Return every working coefficient's prior mean and variance."""
        mean, variance = np.empty((2, self.linear.block.stop))
        for term in self.dense:
            mean[term.block], variance[term.block] = term.normal_prior()
        return mean, variance

    def declare(self, batch: tuple[str, ...], sigma: Any, shift: Any = 0.0) -> Location:
        """Declare every term, and return the map from columns like the design's to μ.

        Under a flat prior, NUTS moves on the intercept plus `shift`.
        """
        origin, departure = self.declare_slopes(batch, sigma)
        if not self.intercept.labels:
            return departure
        is_flat = np.isinf(self.intercept.sd)
        intercept = self.intercept.declare(batch, sigma, origin - shift if is_flat else origin)
        at_centre = pt.shape_padright(intercept - origin + self.response_centre)
        return lambda columns, offset=None: at_centre + departure(columns, offset)

    def declare_slopes(self, batch: tuple[str, ...], sigma: Any) -> tuple[Any, Location]:
        """Declare all but the intercept.

        Return the intercept that puts μ through the data's centre, and the map from columns to
        μ's departure from its value there. With index terms or computed ones, the columns must be
        the fitted rows'.
        """
        working_sigma = pt.shape_padright(sigma / self.response_scale)
        effects = sum(
            (_at_rows(x.declare(batch, working_sigma), x.fitted) for x in self.indexed), 0.0
        )
        slopes = [(term, term.declare(batch, working_sigma)) for term in self._varying]
        self.beta.declare(batch)
        effects = sum((term.declare(batch, working_sigma) for term in self.computed), effects)
        origin = self.response_centre - sum(pt.dot(beta, term.centre) for term, beta in slopes)

        def departure(columns: Floats, offset: Floats | float | None = None) -> Any:
            offset = self.linear.design.offset if offset is None else offset
            parts = (pt.dot(beta * term.scale, columns[term.block]) for term, beta in slopes)
            return sum(parts, effects if offset is None else effects + pt.constant(offset))

        return origin, departure

    @property
    def _varying(self) -> list[Term]:
        return [term for term in self.dense if term is not self.intercept]

    def unpack(self, working: Floats) -> dict[str, Floats]:
        """Turn a kernel's coefficients, along the last axis, into each term's variable."""
        variables = {term.name: term.to_user(working[..., term.block]) for term in self.dense}
        if "intercept" in variables:
            at_centre = self.response_centre + variables["intercept"][..., 0]
            variables["intercept"] = at_centre - sum(
                _dot(variables[x.name], x.centre) for x in self._varying
            )
        return variables

    def unpack_structure(self, variables: dict[str, Floats], blocks: Draws) -> dict[str, Floats]:
        """Add the other terms' variables and the prior's, from the blocks of a kernel's draws."""
        variables, spans = dict(variables), dict(zip(self.terms, self._spans, strict=True))
        for term in (*self.indexed, *self.dense):  # the order in which a fit lists its variables
            variables |= term.unpack({x: blocks[x][..., at] for x, at in spans[term].items()})
        for term in self.constrained:
            variables[term.latent_name] = term.to_user(blocks["latent"][..., term.block])
        return (
            variables
            | self.beta.completed(variables)
            | self.linear.hyperparameters(blocks["hyperparameters"])
        )

    def fitted(self, draws: Draws, standardised: Any = None) -> Callable[[Points], Floats]:
        """Return the map from points to the draws of μ there. A new group's effects are zero."""
        standardised = self.standardised(draws) if standardised is None else standardised
        effects = [term.effects(draws) for term in self.indexed]

        def at(points: Points) -> Floats:
            parts = (_at_rows(*each) for each in zip(effects, points.indices, strict=False))
            total = sum(parts, points.with_offset(standardised @ points.columns))
            for term in self.computed:
                total = total + term.values(draws, points)
            return total

        return at

    def _blocks(self, draws: Draws) -> list[tuple[Term, Floats]]:
        blocks = [(term, term.read(draws)) for term in self._varying]
        if self.intercept.labels:
            rise = sum(_dot(values, term.centre) for term, values in blocks)
            blocks.insert(0, (self.intercept, (draws["intercept"] + rise)[..., None]))
        return blocks

    def reported(self, draws: Draws, dtype: type = np.float64) -> Floats:
        """Return the user's coefficients, of shape (coefficient, chain, draw)."""
        names = [*(term.name for term in self._listed_first), *self.beta.variables()]
        listed = [np.moveaxis(np.atleast_3d(draws[name]), 2, 0) for name in names]
        shape = next(iter(draws.values())).shape[:2]
        found: Floats = np.empty((len(self.names), *shape), dtype)
        for chain, start in itertools.product(range(shape[0]), range(0, shape[1], _TURNED_AT_ONCE)):
            part = np.s_[:, chain, start : start + _TURNED_AT_ONCE]
            if listed:
                np.concatenate([each[part] for each in listed], out=found[part])
        return found

    def standardised(self, draws: Draws) -> Floats:
        """Return the coefficients whose product with the design's columns is μ."""
        return self._joined([x * term.scale for term, x in self._blocks(draws)], draws)

    def working(self, draws: Draws) -> Floats:
        """Return the coefficients as a kernel had them."""
        blocks = [
            term.to_working(values - self.response_centre if term is self.intercept else values)
            for term, values in self._blocks(draws)
        ]
        return self._joined(blocks, draws)

    def _joined(self, blocks: list[Floats], draws: Draws) -> Floats:
        if blocks:
            return np.concatenate(blocks, axis=-1)
        # A formula may have no columns only beside a computed term.
        return draws[self.user_variables.parts[0]][..., :0]


def _dot(draws: Floats, vector: Floats) -> Floats:
    """Return ``draws @ vector``, without a copy in double precision of draws in single."""
    return np.einsum("...j,j", draws, vector) if draws.dtype == np.float32 else draws @ vector


def _at_rows(effects: Any, index: Index) -> Any:
    """Return an index term's part of μ, from NumPy's or PyTensor's (..., level, effect)."""
    values = index.values * (index.codes >= 0)
    # Given a plain array in square brackets, PyTensor would inspect its entries one by one.
    return (effects.take(np.maximum(index.codes, 0), axis=-2) * values.T).sum(axis=-1)
