"""Average marginal effects: how far a quantile moves with one of the data's columns."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from bqr_models.errors import DataWarning, InputError, listing, suggestion, warn
from bqr_models.inference.cautions.clusters import FixedEffects
from bqr_models.inference.draws.posterior import Posterior
from bqr_models.inference.tables.contrasts import COLUMNS, estimate
from bqr_models.inference.tables.steps import change_in_steps
from bqr_models.inputs.design import Design
from bqr_models.inputs.formulas.codings import Coding
from bqr_models.inputs.formulas.encoding import Encoder
from bqr_models.inputs.formulas.term_names import column_or_grouping
from bqr_models.inputs.points import Points
from bqr_models.kernels.compiling import Floats
from bqr_models.terms.combinations import Combinations
from bqr_models.terms.gradients import combinations_of, gradients_at

_STEP = 1e-5  # of a central difference, in the column's sds
_SHORTEST = 1e-4  # of that step, near zero, where a logarithm or a root bends sharply
_FEWEST_SPACINGS = 16  # of neighbouring floats, in a step
# A jump's slope is over so many ranges for each sd, and so many times that over a longer step.
_STEEP, _UNSTEADY, _LONGER = 100, 1.5, 4.0


class _Change(NamedTuple):
    """The effect is Σ sharesᵢ (Q(afterᵢ) - Q(beforeᵢ)), with each row in its own groups."""

    label: str
    before: Points
    after: Points
    shares: Floats


def effects(posteriors: list[Posterior], variable: Any, prob: float) -> list[pd.DataFrame]:
    """Tabulate each posterior's effects."""
    design, response = posteriors[0].design, posteriors[0].likelihood.response
    link, beta = response.for_effects(), posteriors[0].regression.predictor.beta
    tables: list[list[pd.DataFrame]] = [[] for _ in posteriors]
    names, computed = variables_of(design, variable), _read_apart(design)
    if variable is not None:
        _warn_of_fixed_effects(design, names)
    for name in names:
        is_alone = link.is_continuous and not (name in computed or _varies_by_group(design, name))
        # A large factor is in no interaction, so its effects are contrasts of its coefficients.
        if is_alone and (contrasts := beta.level_contrasts(name)):
            for own, posterior in zip(tables, posteriors, strict=True):
                own.append(_of_slopes(posterior, *contrasts, prob))
            continue
        for change in _changes(design, name, linear=link.is_continuous):
            for own, posterior in zip(tables, posteriors, strict=True):
                value, working = _linearised(posterior, change)
                own.append(
                    pd.DataFrame(
                        estimate(posterior, working, np.array([value]), prob),
                        [change.label],
                        COLUMNS,
                    )
                )
    return [pd.concat(own).rename_axis("term") for own in tables]


def _warn_of_fixed_effects(design: Design, names: list[str]) -> None:
    fixed, expressions = FixedEffects.of(design), design.encoder.formula.expressions
    if any(expressions[text].bare_column in names for text in fixed.terms if text in expressions):
        warn(fixed.advice, DataWarning)


def _read_apart(design: Design) -> set[str]:
    """Return the columns that a custom function or an offset reads."""
    formula = design.encoder.formula
    return {*(formula.custom_inputs or ()), *formula.offset_inputs}


def _is_only_in_offset(design: Design, name: str) -> bool:
    formula = design.encoder.formula
    in_terms = (x.columns for x in formula.expressions.values() if not x.is_offset)
    is_read = any(name in columns for columns in [*in_terms, formula.custom_inputs or ()])
    return not (is_read or _varies_by_group(design, name))


def _encoders(design: Design) -> list[Encoder]:
    """Return the encoder of the formula's own columns, and then those of its group terms."""
    return [design.encoder, *design.encoder.nested]


def _varies_by_group(design: Design, name: str) -> bool:
    return any(name in each.inputs for each in design.encoder.nested)


def _of_slopes(
    posterior: Posterior, labels: list[str], of_slopes: sparse.csc_array, prob: float
) -> pd.DataFrame:
    """Tabulate some combinations of the slopes, which are given as (slope, combination)."""
    predictor = posterior.regression.predictor
    slopes = sparse.eye_array(len(predictor.names), format="csc")[:, predictor.slopes]
    multiples = slopes @ of_slopes
    mean = multiples.T @ posterior.coefficients.mean(axis=(1, 2))
    found = estimate(posterior, combinations_of(predictor, multiples), mean, prob)
    return pd.DataFrame(found, labels, COLUMNS)


def variables_of(design: Design, variable: Any) -> list[str]:
    """Return the data's columns that `variable` names, or for None all that have an effect."""
    inputs = list(dict.fromkeys(name for each in _encoders(design) for name in each.own_inputs))
    predictors = [name for name in inputs if not _is_only_in_offset(design, name)]
    if not (predictors if variable is None else inputs):
        raise InputError("The formula has no predictors, so there are no effects.")
    design.encoder.require_row_wise()
    names = [variable] if isinstance(variable, str) or not np.iterable(variable) else list(variable)
    names = [column_or_grouping(name, inputs) for name in names]
    for name in [] if variable is None else names or [variable]:
        if not isinstance(name, str) or name not in inputs:
            raise InputError(
                f"{name!r} is not among the predictors' columns, {listing(inputs)}."
                f"{suggestion(name, inputs)}"
            )
    names = predictors if variable is None else names
    if stepped := [name for name in names if _has_steps(design, name)]:
        message = (
            f"The formula turns {listing(stepped)} into classes, or has a jump or an infinite "
            "slope at some of its values, so the quantile has no derivative in it. Use contrast() "
            "on the coefficients"
        )
        if variable is not None or stepped == names:
            raise InputError(f"{message}.")
        warn(f"{message}; it is left out here.", DataWarning)
    return [name for name in names if name not in stepped]


def levels_of(design: Design, name: str) -> list[Any] | None:
    """Return the values of a column that is a factor or has just two, with its base first."""
    for encoder in _encoders(design):
        if not (levels := encoder.categories.get(name)):
            continue
        mine = (x for x in encoder.codings.values() if x.expression.bare_column == name)
        contrasts = next((each for each in mine if each.levels is not None), None)
        if contrasts is None or contrasts.has_dummies:
            return levels
        base = np.flatnonzero(~np.any(contrasts.columns([np.arange(len(levels))], True), axis=0))
        first = int(base[0]) if len(base) == 1 else 0
        return [levels[first], *levels[:first], *levels[first + 1 :]]
    column = design.frame[name]
    if column.dtype.kind in "fiu" and not column.isin([0, 1]).all():
        return None
    return pd.factorize(column, sort=True)[1].tolist()


def _has_steps(design: Design, name: str) -> bool:
    if design.frame[name].dtype.kind in "mM":
        return True
    if levels_of(design, name):
        return False
    codings = (x for encoder in _encoders(design) for x in encoder.codings.values())
    reading = (x for x in codings if name in x.expression.columns)
    return any(
        not each.expression.bare_column and _is_stepped(each, design.frame, name)
        for each in reading
    )


def _is_stepped(coding: Coding, frame: pd.DataFrame, name: str) -> bool:
    """Whether an expression is made of labels or of flat pieces, or has no slope at some row."""
    if coding.levels is not None:
        return True
    values = frame[name].to_numpy(np.float64)
    places = np.array([values, *either_side(values), *either_side(values, _LONGER)])
    here, lower, upper, far_below, far_above = (
        np.array(coding.values(frame.assign(**{name: x})), dtype=np.float64) for x in places
    )
    if np.ptp(here) == 0:
        return False
    # A slope that is steep, and that changes with the length of the step, is not a derivative.
    near = np.abs(upper - lower) / (places[2] - places[1] + 1e-300)
    far = np.abs(far_above - far_below) / (places[4] - places[3] + 1e-300)
    steep = _STEEP * np.ptp(here, axis=-1, keepdims=True) / (values.std() or 1.0)
    unsteady = near > np.maximum(_UNSTEADY * far, steep)
    flat = ((lower == here) & (places[1] < values)) | ((upper == here) & (places[2] > values))
    return bool(unsteady.any() or flat.all())


def either_side(values: Floats, steps: float = 1.0) -> tuple[Floats, Floats]:
    """Step each way, but not beyond the fitted range, where a spline has no value."""
    sd = values.std() or 1.0
    step = _STEP * np.clip(np.abs(values), _SHORTEST * sd, sd)
    step = steps * np.maximum(step, _FEWEST_SPACINGS * np.spacing(np.abs(values)))
    return np.maximum(values - step, values.min()), np.minimum(values + step, values.max())


def _changes(design: Design, name: str, linear: bool) -> Iterator[_Change]:
    frame, shares = design.frame, design.weights / design.weights.sum()
    formula = design.encoder.formula
    read: list[set[str | None]] = [
        {x for text in t.factors for x in formula.expressions[text].columns} for t in formula.terms
    ]
    grouped = not linear or _varies_by_group(design, name)  # else the group effects cancel
    read.append({*_read_apart(design), None})  # no column of the design stands for it
    alone = not grouped and all(columns == {name} for columns in read if name in columns)
    if levels := levels_of(design, name):
        if alone:  # every row then changes alike, so one row at each level will do
            rows, shares = frame.iloc[[0] * len(levels)].assign(**{name: levels}), np.ones(1)
            columns = iter(_points(design, rows.reset_index(drop=True), grouped).parts(1))
        else:
            columns = (_points(design, frame.assign(**{name: x}), grouped) for x in levels)
        base = next(columns)
        is_factor = any(name in each.categories for each in _encoders(design))
        is_factor |= frame[name].dtype.kind not in "fiub"
        for level, after in zip(levels[1:], columns, strict=True):
            yield _Change(f"{name}[T.{level}]" if is_factor else name, base, after, shares)
        return
    if alone and name in design.names and sum(name in x for x in read) == 1:
        column = np.eye(len(design.names), 1, -design.names.index(name)) / design.scales[:, None]
        yield _Change(name, Points(0 * column), Points(column), np.ones(1))
        return
    lower, upper = either_side(frame[name].to_numpy(np.float64))
    before, after = (_points(design, frame.assign(**{name: x}), grouped) for x in (lower, upper))
    yield _Change(name, before, after, shares / np.where(upper > lower, upper - lower, np.nan))


def _points(design: Design, frame: pd.DataFrame, grouped: bool) -> Points:
    """Code the fitted rows with a column changed. If `grouped`, each stays in its own groups."""
    points = design.points_of(frame, groups=False)[1]
    if not grouped:
        return points
    groups = [
        index._replace(values=coding.multipliers(frame))
        for coding, index in design.indexed
        if coding.is_random
    ]
    return points._replace(indices=(*points.indices, *groups))


def _linearised(posterior: Posterior, change: _Change) -> tuple[float, Combinations]:
    """Return an effect at the posterior mean, and its gradient in the coefficients."""
    if posterior.likelihood.categories:
        steps = change_in_steps(posterior, change.before, change.after, change.shares)
        return float(steps.mean()), posterior.of_draws(steps[:, None])
    value, link = 0.0, posterior.likelihood.response.for_effects()
    effects: Any = 0.0
    drawn = np.zeros((posterior.count, 1)) if posterior.design.has_custom else None
    dense = np.zeros((len(posterior.design.names), 1))
    for sign, points in [(-1, change.before), (1, change.after)]:
        location = posterior.mean_location(points)
        gradients = gradients_at(posterior.regression.predictor, points)
        value += sign * change.shares @ link.continuous(location)
        weights = (sign * change.shares * link.link_slope(location))[:, None]
        dense = dense + gradients.dense @ weights
        effects = effects + (0.0 if gradients.effects is None else gradients.effects @ weights)
        if drawn is not None:
            drawn += posterior.computed(points) @ weights
    return float(value), Combinations(
        dense, sparse.csc_array(effects) if np.ndim(effects) else None, drawn
    )
