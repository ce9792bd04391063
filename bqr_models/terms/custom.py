"""The term that a user's function declares in PyMC."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from bqr_models.errors import InputError, listing
from bqr_models.inputs.design import Design
from bqr_models.inputs.frames import as_frame, require_finite
from bqr_models.inputs.points import Points
from bqr_models.kernels.compiling import Floats
from bqr_models.lazy import pm, pt
from bqr_models.terms.added import Added, UserVariables, describe_added
from bqr_models.terms.computed import ComputedTerm
from bqr_models.terms.fitted import Draws
from bqr_models.terms.tracing import RowFunction, Trace, as_row_tensor, columns_read

NAME = "custom"
# A fit reads these by name, whether or not its own model has them.
_RESERVED = {NAME, "y", "intercept", "beta", "sigma", "included", "chain", "draw", "tau", "obs"}
_COPIES = 8  # of fitted rows, which follow any new ones
_TOLERANCE = 1e-7  # of a value that is computed again, relative to the largest
_DRAWS_TO_VERIFY = 5

_LEARNS_FROM_ROWS = (
    "its value in a row depends on the other rows that it is given. That happens if it centres, "
    "scales or shifts a column, or if new rows bring a new level or lie beyond the range from "
    "which HSGP takes its boundary. Compute such constants outside the function, from the data "
    "that you fit"
)


class Outline(NamedTuple):
    """What is known of a custom function once it has met the fitted rows. A file keeps this."""

    columns: tuple[str, ...]  # that it reads
    added: tuple[Added, ...]
    latent: tuple[str, ...]  # its free variables that have a value for each row
    observed: tuple[str, ...]  # its observed variables that have one
    why_not_new_rows: str | None


@dataclass(frozen=True)
class Piece:
    """The option ``custom``. A saved fit has the `outline`, and may lack the `function`."""

    function: RowFunction | None
    outline: Outline | None = None
    #: Whether its mean over the fitted rows is taken off, and so left to the intercept.
    is_centred: bool = False

    @classmethod
    def of(cls, option: Any) -> Self | None:
        """Read the option."""
        if option is None or isinstance(option, cls):
            return option
        if not callable(option):
            raise InputError(
                "custom must be a function that takes a frame of rows and returns a tensor, not "
                f"{type(option).__name__}."
            )
        return cls(option)

    def required(self, purpose: str) -> RowFunction:
        """Return the function, or say that a loaded fit needs it for some `purpose`."""
        if self.function is None:
            raise InputError(
                f"{purpose} needs the custom function, which no file holds. Open the fit with "
                "bqr.load(path, custom=function)."
            )
        return self.function

    def columns(self, data: Any) -> tuple[str, ...]:
        """Name the columns that the function reads."""
        if self.outline:
            return self.outline.columns
        return columns_read(self.required("Fitting"), as_frame(data))


@dataclass(frozen=True, eq=False)
class Custom(ComputedTerm):
    """A function of the rows and of its own variables, in the latent response's units.

    The variable ``custom`` holds its value in each fitted row. With several levels it is called
    once for each, and the variable ``top`` of level 0.9 is ``q0.9::top``. Then ``top`` itself
    stacks those along ``tau``.
    """

    piece: Piece
    outline: Outline
    design: Design

    @classmethod
    def of(cls, piece: Piece, design: Design) -> Self:
        """Try the function on the fitted rows, unless a file says what it does."""
        return cls(piece, piece.outline or _outline(piece.required("Fitting"), design), design)

    @property
    def rows(self) -> pd.DataFrame:
        """What the function is given of the fitted rows."""
        return self.design.frame[list(self.outline.columns)]

    def _function(self, purpose: str) -> RowFunction:
        """Return the term as a function of rows that begin with the fitted ones."""
        function, shares = self.piece.required(purpose), self.design.weights

        def term(rows: pd.DataFrame) -> Any:
            value = as_row_tensor(function(rows))
            if self.piece.is_centred:
                return value - pt.dot(value[: len(shares)], shares / shares.sum())
            return value

        return term

    @property
    def user_variables(self) -> UserVariables:
        outline = self.outline
        return UserVariables((NAME,), outline.added, outline.latent, outline.observed)

    def prior_facts(self) -> list[str]:
        read = listing(self.outline.columns) or "no column"
        return [f"plus a custom function of {read}"]

    def require_distinct(self, taken: Collection[str]) -> None:
        if self.piece.outline:  # it was checked when it was fitted
            return
        model = Trace.of(self.piece.required("Fitting"), self.rows).model
        for name in [*model.named_vars, *(dim for dim in model.coords if dim != "obs")]:
            if name in taken or name in _RESERVED:
                raise InputError(
                    f"The custom function declares {name!r}, but the model has its own use for "
                    "that name. Choose another."
                )

    def declare(self, batch: tuple[str, ...], sigma: Any) -> Any:
        model = pm.modelcontext(None)
        before = set(model.named_vars)
        value = self._declare(model, batch)
        own = [x.name for x in [*model.basic_RVs, *model.potentials] if x.name not in before]
        model._bqr_custom = own or [NAME]
        return value

    def _declare(self, model: pm.Model, batch: tuple[str, ...]) -> Any:
        function = self._function("The pm.Model")
        if not batch:
            return pm.Deterministic(NAME, function(self.rows), dims="obs")
        copies, values = [], []
        for level in model.coords["tau"]:
            with pm.Model(f"q{level}") as copy:
                values.append(function(self.rows))
            copies.append(copy)
        for each in self.outline.added:
            parts = [model[copy.name_for(each.name)] for copy in copies]
            given = model.named_vars_to_dims.get(parts[0].name) or [None] * parts[0].ndim
            dims = [dim or f"{each.name}_dim_{at}" for at, dim in enumerate(given)]
            for at, dim in enumerate(dims):
                if dim not in model.coords:
                    model.add_coord(dim, length=int(parts[0].shape[at].eval(mode="FAST_COMPILE")))
            pm.Deterministic(each.name, pt.stack(parts), dims=(*batch, *dims))
        return pm.Deterministic(NAME, pt.stack(values), dims=(*batch, "obs"))

    def values(self, draws: Draws, points: Points) -> Floats | float:
        if points.positions is not None:
            return draws[NAME][..., points.positions]
        if points.table is None:
            return 0.0
        self.require_new_rows()
        complete = points.table.notna().all(axis=1).to_numpy()
        found = np.full((*draws[NAME].shape[:-1], points.rows), np.nan)
        if complete.any():
            rows = self.design.encoder.like_fitted(points.table[complete])
            found[..., complete] = self._in_new_rows(draws, rows[list(self.outline.columns)])
        return found

    def require_new_rows(self) -> None:
        self.piece.required("Predicting new rows")
        if reason := self.outline.why_not_new_rows:
            raise InputError(_cannot_predict(reason))

    def _in_new_rows(self, draws: Draws, new: pd.DataFrame) -> Floats:
        """Call the function on the fitted rows, then the new ones, then copies of a few fitted.

        What it learns from its rows, such as a factor's codes, is then as it was in the fit, or
        else the fitted rows' values change. The copies' do if the order of the rows matters.
        """
        fitted, flat = self.rows, self._flat(draws)
        count, copies = len(fitted), _copied(len(fitted))
        try:
            trace = Trace.of(self._function("Predicting new rows"), _joined(fitted, new))
            if trace.shapes() != {name: x.shape[1:] for name, x in flat.items() if name != NAME}:
                raise InputError(
                    "they change the size of its variables, as a level that was not fitted does"
                )
            found = np.empty((len(flat[NAME]), len(new)))
            for part, values in trace.evaluate(flat, len(found)):
                before, found[part], after = np.split(values, [count, count + len(new)], axis=1)
                stored = flat[NAME][part]
                if not (_agree(before, stored) and _agree(after, stored[:, copies])):
                    raise InputError(_LEARNS_FROM_ROWS)
        except InputError as error:
            raise InputError(_cannot_predict(str(error))) from error
        require_finite("the custom function", found.sum(axis=0), new.index)
        return found.reshape(*draws[NAME].shape[:-1], -1)

    def _flat(self, draws: Draws) -> dict[str, Floats]:
        """Give the recorded variables one sample dimension."""
        samples = draws[NAME].shape[:-1]
        return {
            name: draws[name].reshape(math.prod(samples), *draws[name].shape[len(samples) :])
            for name in self.user_variables.recorded
        }

    def verify(self, draws: Draws) -> None:
        if not (self.piece.outline and self.piece.function):
            return
        flat = {name: x[:_DRAWS_TO_VERIFY] for name, x in self._flat(draws).items()}
        stored, trace = flat.pop(NAME), Trace.of(self._function("Loading"), self.rows)
        is_same = trace.shapes() == {name: x.shape[1:] for name, x in flat.items()} and all(
            _agree(values, stored[part]) for part, values in trace.evaluate(flat, len(stored))
        )
        if not is_same:
            raise InputError(
                "custom is not the function that was fitted: it declares other variables than "
                f"{listing(flat)}, or gives other values in the fitted rows."
            )


def _outline(function: RowFunction, design: Design) -> Outline:
    """Check what the function returns for the fitted rows, and see whether it takes others."""
    columns = design.encoder.formula.custom_inputs or ()
    rows = design.frame[list(columns)]
    trace = Trace.of(function, rows)
    require_finite("the custom function at its starting point", trace.at(trace.start()), rows.index)
    model, shapes = trace.model, trace.shapes()
    latent, reason = tuple(name for name, shape in shapes.items() if len(rows) in shape), None
    try:
        longer = Trace.of(function, _joined(rows, rows[:0]))
        grown = (name for name, shape in longer.shapes().items() if shape != shapes.get(name))
        latent = tuple(dict.fromkeys([*latent, *grown]))
        if not latent:
            point = trace.start(jittered=True)
            values = trace.at(point)
            if not _agree(longer.at(point), np.append(values, values[_copied(len(rows))])):
                reason = _LEARNS_FROM_ROWS
    except InputError as error:
        reason = str(error)
    if latent:
        reason = (
            f"it has a value of {listing(latent)} for each fitted row, and the fit knows none for "
            "another. Call predict() without data for the fitted rows"
        )
    observed = [x.name for x in model.observed_RVs if len(rows) in _shape_of_data(model, x)]
    added = describe_added(model, model.named_vars)
    return Outline(columns, added, latent, tuple(observed), reason)


def _shape_of_data(model: pm.Model, observed: Any) -> tuple[int, ...]:
    return tuple(model.rvs_to_values[observed].shape.eval(mode="FAST_COMPILE"))


def _copied(count: int) -> np.ndarray:
    """Return the positions of a few fitted rows, out of their order."""
    return np.linspace(count - 1, 0, _COPIES + 1).astype(int)[1:]


def _joined(fitted: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """Put new rows between the fitted ones and their copies, with the new rows' categories."""
    kinds = {name: x for name, x in new.dtypes.items() if isinstance(x, pd.CategoricalDtype)}
    fitted = fitted.astype(kinds)
    return pd.concat([fitted, new, fitted.iloc[_copied(len(fitted))]])


def _agree(found: Floats, expected: Floats) -> bool:
    size = np.abs(expected).max(where=np.isfinite(expected), initial=0.0)
    return np.allclose(found, expected, rtol=0, atol=_TOLERANCE * size, equal_nan=True)


def _cannot_predict(reason: str) -> str:
    return f"The custom function cannot take new rows: {reason[0].lower()}{reason[1:].rstrip('.')}."
