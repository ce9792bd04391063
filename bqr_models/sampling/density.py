"""Compiling the user's part of a model, so that a compiled trajectory can call it by address.

Only that part goes through PyTensor. The likelihood and the library's priors are kernels already.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph import graph_replace, rewrite_graph, vectorize_graph
from pytensor.tensor import TensorVariable

from bqr_models.kernels.compiling import Floats
from bqr_models.kernels.compound.graphs import address_of
from bqr_models.kernels.compound.target import Added
from bqr_models.kernels.plumbing.exposed import Share
from bqr_models.sampling.additions import Additions

_AT_ONCE = 200  # draws, which bounds the memory of a graph's intermediate values
_MOST_WATCHED = 32  # entries of each added variable, by which the thinning is chosen


class Density:
    """The additions as functions of NUTS's position, which `kernels.compound.target` lays out."""

    def __init__(self, additions: Additions) -> None:
        self.additions, regression = additions, additions.regression
        self.levels = 0 if additions.are_apart else len(regression.separate())
        # σ and the added variables can depend on each other strongly, as when each row has one.
        can_move = Share.SIGMA in regression.likelihood.shares
        self.moves_sigma = bool(self.levels) and can_move and not regression.prior.follows_sigma
        self._starts = np.cumsum([0, *(np.size(each) for each in additions.start)])
        self._width = len(additions.roles.held) + self.moves_sigma
        size = int(self._starts[-1]) + self.levels * self._width
        self._position = pt.dvector("position", shape=(size,))
        self._functions: list[Any] = []  # which must outlive every use of their addresses

    def _at_position(self, outputs: list[TensorVariable]) -> list[TensorVariable]:
        additions, position, starts = self.additions, self._position, self._starts.tolist()
        parts = {
            value: position[start:stop].reshape(np.shape(first))
            for value, first, start, stop in zip(
                additions.values, additions.start, starts, starts[1:], strict=False
            )
        }
        own, held = position[starts[-1] :].reshape((self.levels, self._width)), additions.roles.held
        for name, stand_in in additions.stand_ins.items():
            if name == "sigma":
                by_level = additions.regression.data.scale * pt.exp(own[:, -1])
            else:  # an entry that involves other coefficients comes out wrong, and is not read
                origin, slopes = additions.affine[name]
                by_level = origin + (own[:, : len(held), None] * slopes[held]).sum(axis=1)
            parts[stand_in] = by_level.reshape(additions.shape_of(name))
        typed = {old: old.type.filter_variable(new.astype(old.dtype)) for old, new in parts.items()}
        return graph_replace(outputs, typed, strict=False)

    def compiled(self) -> Added:
        """Compile the offset, and the log density with its gradient."""
        additions, position = self.additions, self._position
        # The gradient of a density is stable only once the density has been made so.
        log_density, offset = rewrite_graph(
            [additions.log_density, additions.offset],
            include=("canonicalize", "stabilize"),
            clone=True,
        )
        log_density, offset = self._at_position([log_density, offset])
        offset, pull = offset.ravel() / additions.regression.data.scale, pt.dvector("pull")
        total = log_density + (pull * offset).sum() if additions.has_offset else log_density
        gradient = pt.grad(total, position, disconnected_inputs="ignore")
        outputs = [pt.concatenate([log_density[None], gradient])]
        if additions.has_offset:
            outputs.append(offset)
        given = {"mode": "NUMBA", "on_unused_input": "ignore"}
        # The model says whether to check the parameters' bounds. With fast maths, the code that a
        # process compiles would round otherwise than the code that it loads, and change the draws.
        with additions.model, pytensor.config.change_flags(numba__fastmath=False):
            self._functions = [
                pm.compile([position, pull], [x], **given).vm.jit_fn for x in outputs
            ]
            addresses = [address_of(function) for function in self._functions]
        ends = zip(self._starts, self._starts[1:], strict=False)
        watched = [np.linspace(a, b - 1, min(b - a, _MOST_WATCHED)).astype(int) for a, b in ends]
        return Added(
            offset=addresses[1] if additions.has_offset else 0,
            density=addresses[0],
            start=np.hstack([[], *map(np.ravel, additions.start)]),
            watched=np.hstack([np.empty(0, np.int64), *watched]),
        )

    def unconstrained(self, position: Floats) -> dict[str, Floats]:
        """Name the parts of one position as the entries of a PyMC point."""
        parts = np.split(position, self._starts[1:])
        each = zip(self.additions.values, self.additions.start, parts, strict=False)
        return {x.name: part.reshape(np.shape(first)).astype(x.dtype) for x, first, part in each}

    @functools.cached_property
    def _report(self) -> Callable[[Floats], list[Floats]]:
        """NumPy does this for many draws at once, sooner than Numba would compile it."""
        outputs, many = self._at_position([*self.additions.reported.values()]), pt.dmatrix("many")
        outputs = vectorize_graph(outputs, {self._position: many})
        return pm.compile([many], outputs, mode="FAST_COMPILE")

    def variables(self, positions: Floats) -> dict[str, Floats]:
        """Return the draws of what is `reported`, from positions of shape (chain, draw, entry)."""
        reported = self.additions.reported
        if not reported:
            return {}
        samples = positions.shape[:-1]
        flat = positions.reshape(math.prod(samples), -1)
        parts = [self._report(flat[at : at + _AT_ONCE]) for at in range(0, len(flat), _AT_ONCE)]
        joined = (np.concatenate(each) for each in zip(*parts, strict=True))
        return {n: x.reshape(*samples, *x.shape[1:]) for n, x in zip(reported, joined, strict=True)}
