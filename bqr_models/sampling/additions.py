"""What a user has added to a model, and which of the library's variables that touches."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.compile import Mode, SharedVariable
from pytensor.graph import Constant, FunctionGraph, ancestors, graph_replace
from pytensor.tensor import TensorType, TensorVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape, Shape_i
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

from bqr_models.errors import listing
from bqr_models.kernels.compiling import Floats, Integers
from bqr_models.kernels.compound.coupled import Roles
from bqr_models.kernels.plumbing.exposed import Share
from bqr_models.models.call import Call
from bqr_models.terms.base import Term

#: For a graph that runs once, which NumPy does sooner than any compiler could start.
INTERPRETED = Mode(linker="py", optimizer=None)
_MOST_FOLLOWERS = 200  # beyond which only the intercept follows, since each sweep factorises them
_ROUNDING = 1e-12  # of a coefficient's part in a variable, relative to the largest part


class Affine(NamedTuple):
    """One level's variable, flattened, is ``origin + working coefficients @ slopes``."""

    origin: Floats
    slopes: Floats


class Additions:
    """The user's part of a model's density, as a graph.

    Its inputs are the added variables on their unconstrained scale, and `stand_ins` for those of
    the library's variables that it reads, in the data's units.
    """

    def __init__(self, call: Call) -> None:
        model, self.regression = call.model, call.regression
        self.model, added = model, set(call.additions)
        self.free = [each for each in model.free_RVs if each.name in added]
        self.values = [model.rvs_to_values[each] for each in self.free]
        observed = [each for each in model.observed_RVs if each.name in added]
        potentials = [each for each in model.potentials if each.name in added]
        offsets = [model[name] for name in call.regression.predictor.user_variables.parts]

        terms = [*self.free, *observed]
        reached = set(ancestors([*terms, *potentials, *offsets]))
        values = {each: model.rvs_to_values[each] for each in model.basic_RVs if each in reached}
        read = {x: x.type(x.name) for x in model.free_RVs if x in reached and x.name not in added}
        given = {
            "rvs_to_values": values | read,
            "rvs_to_transforms": {x: model.rvs_to_transforms[x] for x in self.free},
        }
        densities = transformed_conditional_logp(terms, **given) if terms else []
        # A deterministic variable that does not vary has no draws to be computed from.
        reported = [*self.free, *(x for x in model.deterministics if _is_function_of(x, self.free))]
        others = [*reported, *potentials, *offsets]
        others = replace_rvs_by_values(others, **given) if others else []
        densities += others[len(reported) :][: len(potentials)]
        total = sum((_tensor(each).sum() for each in densities), pt.zeros((), "float64"))
        offset = sum(others[len(others) - len(offsets) :], pt.zeros((), "float64"))
        outputs = [total, offset, *others[: len(reported)]]
        self._data = {x: x.get_value() for x in ancestors(outputs) if isinstance(x, SharedVariable)}
        constants = {x: x.type.make_constant(held) for x, held in self._data.items()}
        self._outputs = graph_replace(outputs, constants)
        self.log_density, self.offset, *drawn = self._outputs  # the offset in the response's units
        #: The added variables, and the deterministic ones that depend on those alone.
        self.reported = {x.name: value for x, value in zip(reported, drawn, strict=True)}
        self.has_offset = bool(offsets)
        inputs = set(ancestors(self._outputs))
        self.stand_ins = {each.name: each for each in read.values() if each in inputs}

    @property
    def are_apart(self) -> bool:
        """Whether the additions are independent of the library's variables."""
        return not (self.has_offset or self.stand_ins)

    @property
    def need_nuts(self) -> bool:
        """Whether they are more than a constant factor of the density."""
        return bool(self.free) or not self.are_apart

    def changed_data(self) -> list[str]:
        """Name each ``pm.Data`` that no longer has the value which the graph holds."""
        data = self._data.items()
        return [
            x.name for x, held in data if not np.array_equal(x.get_value(), held, equal_nan=True)
        ]

    @functools.cached_property
    def start(self) -> list[Floats]:
        """PyMC's first point, for each of the `values`."""
        model = self.model
        points = make_initial_point_expression(
            free_rvs=model.free_RVs,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies=model.rvs_to_initial_values,
            return_transformed=True,
        )
        own = [points[model.free_RVs.index(each)] for each in self.free]
        return pm.compile([], own, random_seed=0, mode="FAST_COMPILE")() if own else []

    @functools.cached_property
    def affine(self) -> dict[str, Affine]:
        """Those of the `stand_ins` that are functions of the dense coefficients alone."""
        predictor = self.regression.predictor
        if not self.stand_ins.keys() - {"sigma"}:
            return {}
        size = len(self.regression.design.columns)
        found = predictor.unpack(np.eye(size + 1, size, -1))
        found |= {name: found["beta"][:, at] for name, (_, at) in predictor.linear.parts.items()}
        flat = {x: found[x].reshape(size + 1, -1) for x in self.stand_ins if x in found}
        return {name: Affine(x[0], x[1:] - x[0]) for name, x in flat.items()}

    @functools.cached_property
    def roles(self) -> Roles:
        """What NUTS does with each of the library's variables."""
        predictor = self.regression.predictor
        is_held = np.zeros(len(self.regression.design.columns), bool)
        graph = FunctionGraph(outputs=self._outputs, clone=False)
        for name, (origin, slopes) in self.affine.items():
            read = _entries_read(graph, self.stand_ins[name], self.shape_of(name))
            parts = np.abs(slopes[:, np.unique(read % len(origin))])
            is_held |= (parts > _ROUNDING * parts.max(axis=0)).any(axis=1)
        follows = ~is_held & (self.has_offset or is_held.any())
        for term in predictor.penalised:
            follows[term.block] = False
        if follows.sum() > _MOST_FOLLOWERS:
            follows[predictor.intercept.block.stop :] = False
        return Roles(np.flatnonzero(is_held), np.flatnonzero(follows), "sigma" in self.stand_ins)

    def shape_of(self, name: str) -> tuple[int, ...]:
        """Return the shape of one of the library's variables."""
        coords = self.regression.coords()
        return tuple(len(coords[dim]) for dim in self.regression.variables()[name])

    @functools.cached_property
    def obstacle(self) -> str | None:
        """Why the compound sampler cannot take these additions, or None if it can."""
        return next(self._obstacles(), None)

    def _obstacles(self) -> Iterator[str]:
        regression = self.regression
        predictor, shares = regression.predictor, regression.likelihood.shares
        if other := [x.name for x in self.free if not _is_plain_real(x)]:
            yield f"NUTS cannot move {listing(other)}"
        if not regression.likelihood.samplers(regression.data):
            yield "the model has no compiled sampler"
        if self.are_apart:
            return
        needed = Share.OFFSET if predictor.dense else Share.WHOLE_LOCATION
        if needed not in shares or predictor.cone:
            yield "this model's compiled sampler cannot take turns with NUTS"
        if kept := [x for x in self.stand_ins if x != "sigma" and x not in self.affine]:
            yield _cannot_leave(kept)
        held, prior = self.roles.held, regression.prior
        needs: dict[Term, Share | None] = dict.fromkeys(predictor.penalised)  # which none gives up
        needs[predictor.intercept] = Share.INTERCEPT
        for term in predictor.dense:
            is_held = np.isin(np.r_[term.block], held).any()
            if is_held and needs.get(term, Share.SLOPES) not in shares:
                yield _cannot_leave([term.name])
        if self.roles.holds_sigma and Share.SIGMA not in shares:
            yield _cannot_leave(["sigma"])
        can_be_zero = (
            prior.excluded_variance >= 0 and np.isin(np.r_[predictor.under_prior], held).any()
        )
        if can_be_zero or (prior.follows_sigma and (len(held) or self.roles.holds_sigma)):
            yield f"{_cannot_leave(list(self.stand_ins))} under the prior {prior.name!r}"


def _cannot_leave(names: list[str]) -> str:
    return f"the additions depend on {listing(names)}, which its compiled sampler cannot give up"


def _is_plain_real(variable: TensorVariable) -> bool:
    return isinstance(variable.type, TensorType) and variable.dtype.startswith("float")


def _is_function_of(variable: TensorVariable, given: list[TensorVariable]) -> bool:
    """Whether a tensor depends on some of the `given` variables, and on nothing else random."""
    reached = set(ancestors([variable], blockers=given))
    is_random = any(isinstance(each.type, RandomType) for each in reached)
    return isinstance(variable.type, TensorType) and not (is_random or reached.isdisjoint(given))


def _tensor(variable: TensorVariable) -> TensorVariable:
    return pt.as_tensor(variable, allow_xtensor_conversion=True)


def _entries_read(
    graph: FunctionGraph, variable: TensorVariable, shape: tuple[int, ...]
) -> Integers:
    """Return the flat positions of a variable that a graph may read.

    That is all of them, unless every use picks some out by constant indices.
    """
    everything, found = np.arange(np.prod(shape, dtype=int)), [np.empty(0, np.int64)]

    def follow(part: TensorVariable, positions: np.ndarray) -> None:
        for node, at in graph.clients[part]:
            if isinstance(node.op, Shape | Shape_i):
                continue
            roots = (x for x in ancestors(node.inputs[1:]) if x.owner is None)
            picks = isinstance(node.op, Subtensor | AdvancedSubtensor) and at == 0
            if picks and all(isinstance(x, Constant) for x in roots):
                picked = node.op(pt.constant(positions), *node.inputs[1:])
                follow(node.outputs[0], np.asarray(picked.eval(mode=INTERPRETED)))
            else:
                found.append(positions.ravel())

    follow(variable, everything.reshape(shape))
    return np.hstack(found)
