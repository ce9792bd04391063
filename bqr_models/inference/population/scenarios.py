"""The rows as they are or as they might be: the options ``data``, ``change`` and ``among``."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bqr_models.errors import DataWarning, InputError, listing, warn
from bqr_models.inference.draws.new_groups import has_new_groups
from bqr_models.inference.draws.predictive import warn_if_far
from bqr_models.inference.population.model import Blend, LevelModel
from bqr_models.inference.population.sample import Sample
from bqr_models.inference.tables.effects import either_side, levels_of, variables_of
from bqr_models.inputs.clustering import Clustering
from bqr_models.inputs.design import Design
from bqr_models.inputs.frames import as_frame, row_label
from bqr_models.inputs.points import Points
from bqr_models.inputs.weights import read_weights
from bqr_models.kernels.compiling import Floats

_MOST_ARMS = 50
_REACH = 0.1  # of a central difference, in the column's sds or in those of the errors
_MARGIN, _MOST_BEYOND = 0.1, 0.05  # of a column's range, and the share of the rows past that


class Scenario(NamedTuple):
    """A population, in which each of a sample's rows has a share and perhaps other predictors."""

    blend: Blend
    shares: Floats
    changed: np.ndarray  # the rows whose own responses do not belong to it
    donors: np.ndarray | None = None  # the rows that were seen in the arm to which those are moved
    arm: str = ""  # what a message calls the donors

    @property
    def is_correctable(self) -> bool:
        """Whether observed responses can stand for all of its rows."""
        return self.donors is not None or not self.changed.any()


class Comparison(NamedTuple):
    """Scenarios whose quantiles are set against the first one's, and divided by `distance`."""

    scenarios: list[Scenario]
    labels: list[str]
    column: str | None = None  # whose values are the arms
    distance: float = 1.0
    description: str = ""  # of the change, as a sentence


def as_fitted(design: Design, shares: Floats) -> Scenario:
    """Return the fitted rows as they are."""
    return Scenario([(design.points, 1.0)], shares, np.zeros(len(shares), bool))


def read_change(model: LevelModel, change: Any, shares: Floats) -> Comparison:
    """Return the scenarios that a column's name or an altered copy of the rows stands for."""
    design = model.whole.design
    if not isinstance(change, str):
        if not (hasattr(change, "columns") or isinstance(change, dict)):
            raise InputError(
                "change must be the name of one column, or an altered copy of the fitted rows, "
                f"not {type(change).__name__}."
            )
        altered, column = _altered(model, _matched(design, as_frame(change)), shares)
        scenarios, told = [as_fitted(design, shares), altered], "From the fitted rows to the copy."
        return Comparison(scenarios, ["change"], column, description=told)
    (name,) = variables_of(design, change)
    if (levels := levels_of(design, name)) is None:
        return _derivative(model, name, shares)
    if not 2 <= len(levels) <= _MOST_ARMS:
        raise InputError(
            f"{name!r} has {len(levels):,} levels, and from 2 to {_MOST_ARMS} can be compared. "
            "For one of them, pass an altered copy of the rows."
        )
    arms = [_moved(design, design.frame.assign(**{name: x}), name, x, shares) for x in levels]
    is_factor = name in design.encoder.categories or design.frame[name].dtype.kind not in "fiub"
    labels = [f"{name}[T.{x}]" if is_factor else name for x in levels[1:]]
    end = levels[1] if len(levels) == 2 else "each other level"
    return Comparison(arms, labels, name, description=f"From {name} = {levels[0]} to {end}.")


def read_data(model: LevelModel, data: Any) -> tuple[Sample | None, Comparison]:
    """Return the rows' sample, or None if they are the fitted ones, and their one scenario."""
    design = model.whole.design
    shares = design.weights / design.weights.sum()
    if data is None:
        design.source.require_whole("Pooling the fitted rows")
        return None, Comparison([as_fitted(design, shares)], [])
    table = as_frame(data)
    if not _is_copy(design, table):
        sample, scenario = _new_rows(model, table)
        return sample, Comparison([scenario], [])
    altered, column = _altered(model, _matched(design, table), shares)
    return None, Comparison([altered], [], column)


def read_among(design: Design, among: Any) -> np.ndarray:
    """Mark the fitted rows that a condition, or a truth value for each row, picks."""
    frame = design.frame
    if among is None:
        return np.ones(len(frame), bool)
    if isinstance(among, str):
        try:
            among = frame[among] if among in frame else frame.eval(among, engine="python")
        except (NameError, SyntaxError, TypeError, ValueError, AttributeError) as error:
            raise InputError(
                f"among={among!r} is not a condition on the fit's columns, {listing(frame)}: "
                f"{error}. For any other column, pass a Boolean Series."
            ) from error
    if hasattr(among, "to_pandas") and np.ndim(among) == 1 and len(among) > len(frame):
        among = pd.Series(np.asarray(among))  # a Polars or Arrow table's rows are labelled by place
    if isinstance(among, pd.Series):
        among = among.iloc[_positions(design, among.index, "among")]
    if np.shape(among) != (len(frame),):
        raise InputError(
            f"among must have a truth value for each of the {len(frame):,} fitted rows, but its "
            f"shape is {np.shape(among)}. A Series is matched to them by its index."
        )
    values = pd.Series(among)
    if not (is_truth := values.isin([0, 1, False, True]).to_numpy()).all():
        raise InputError(
            f"among must be true or false in every row, but in row "
            f"{row_label(frame.index, ~is_truth)} it is {values[~is_truth].tolist()[0]!r}."
        )
    if not (chosen := values.to_numpy(bool)).any():
        raise InputError("among picks no row.")
    return chosen


def _positions(design: Design, index: pd.Index, name: str) -> np.ndarray:
    """Find each fitted row in a table: by its label if that is there, and else by its place."""
    fitted = design.frame.index
    if index.is_unique and fitted.is_unique and ((found := index.get_indexer(fitted)) >= 0).all():
        return found
    if len(index) != len(fitted):
        raise InputError(
            f"{name} must cover the {len(fitted):,} fitted rows, but it has {len(index):,} rows, "
            "and its index does not say which of those they are. Start from the table that was "
            "fitted, with an index that has no label twice."
        )
    return np.arange(len(fitted))


def _places(design: Design, table: pd.DataFrame, name: str) -> np.ndarray:
    """Find each fitted row in a table, which may still have the incomplete ones."""
    if not table.index.is_unique:
        complete = table[[x for x in design.frame if x in table]].notna().all(axis=1).to_numpy()
        if table.index[complete].equals(design.frame.index):
            return np.flatnonzero(complete)
    return _positions(design, table.index, name)


def _refuse_reordered(design: Design, rows: pd.DataFrame) -> None:
    """Refuse rows that have the fitted responses in another order, and so were matched wrongly."""
    for name in design.encoder.formula.response.columns:
        if name not in rows or {rows[name].dtype.kind, design.frame[name].dtype.kind} - {*"fiu"}:
            continue
        given, fitted = (
            x[name].to_numpy(np.float64, na_value=np.nan) for x in (rows, design.frame)
        )
        if (given != fitted).any() and np.array_equal(np.sort(given), np.sort(fitted)):
            raise InputError(
                f"The altered copy has the fitted values of {name!r} in another order, and its "
                "index does not say which row is which. Keep the fitted order, or the index."
            )


def _matched(design: Design, table: pd.DataFrame) -> pd.DataFrame:
    """Return the fitted rows, with any predictor that an altered copy has in place of theirs."""
    names, table = design.encoder.formula.inputs_of_terms, design.with_lags(table, quiet=True)
    if not (given := [name for name in names if name in table]):
        raise InputError(f"The altered rows have none of the predictors, {listing(names)}.")
    places = _places(design, table, "The altered copy")
    _refuse_reordered(design, table.iloc[places])
    rows = table[given].iloc[places]
    if (gaps := rows.isna().any(axis=1).to_numpy()).any():
        raise InputError(
            f"The altered copy has a missing value in row {row_label(rows.index, gaps)}, which "
            "was fitted. Use among= to leave rows out."
        )
    return design.frame.assign(**{name: rows[name].array for name in given})


def _differences(design: Design, frame: pd.DataFrame) -> dict[str, np.ndarray]:
    """Mark the rows in which each predictor differs from the fitted one, if it does in any."""
    predictors = design.encoder.formula.inputs_of_terms
    found = {x: frame[x].to_numpy() != design.frame[x].to_numpy() for x in predictors}
    return {name: rows for name, rows in found.items() if rows.any()}


def _is_copy(design: Design, table: pd.DataFrame) -> bool:
    """Whether a table holds the fitted rows and their responses, whatever its predictors are."""
    formula = design.encoder.formula
    names, used = list(formula.response.columns), list(formula.used)
    if not (design.source.is_whole and {*used} <= {*table}):
        return False
    try:
        places = _places(design, table, "data")
    except InputError:
        return False
    is_complete = table[used].notna().all(axis=1).to_numpy()
    if is_complete.sum() != len(places) or not is_complete[places].all():
        return False
    return bool((table[names].iloc[places].to_numpy() == design.frame[names].to_numpy()).all())


def _altered(model: LevelModel, frame: pd.DataFrame, shares: Floats) -> tuple[Scenario, str | None]:
    """Return the scenario of altered rows, with its column if it moves rows into one arm."""
    design = model.whole.design
    if not (differences := _differences(design, frame)):
        return as_fitted(design, shares), None
    name, changed = next(iter(differences.items()))
    if len(differences) == 1 and name in design.encoder.inputs:
        levels, values = levels_of(design, name), frame[name][changed]
        if levels and values.nunique() == 1 and values.iloc[0] in levels:
            return _moved(design, frame, name, values.tolist()[0], shares), name
    points = design.points_of(frame)[1]
    _require_known(frame.index, model, points)
    _refuse_new_groups(model, points)
    _warn_if_beyond(model, frame, points, shares)
    changed = np.any(list(differences.values()), axis=0)
    return Scenario([(points, 1.0)], shares, changed), None


def _moved(design: Design, frame: pd.DataFrame, name: str, level: Any, shares: Floats) -> Scenario:
    """Return the scenario of a `frame` in which some rows have been given one level of a column."""
    donors = (design.frame[name] == level).to_numpy(bool)
    changed = (frame[name] == level).to_numpy(bool) & ~donors & (shares > 0)
    blend = [(design.points_of(frame)[1], 1.0)]
    return Scenario(blend, shares, changed, donors if donors.any() else None, f"{name} = {level}")


def _derivative(model: LevelModel, name: str, shares: Floats) -> Comparison:
    """Move every row's quantiles a little way along their tangents, in each direction."""
    design = model.whole.design
    if model.whole.likelihood.response.has_steps:
        raise InputError(
            f"The response moves in steps, so its quantiles have no derivative in {name!r}. Pass "
            f"an altered copy of the rows, such as data.assign({name}=data[{name!r}] + 1)."
        )
    values = design.frame[name].to_numpy(np.float64)
    ends = either_side(values)
    lower, upper = (design.points_of(design.frame.assign(**{name: x}))[1] for x in ends)
    if not (steps := ends[1] - ends[0]).all():
        raise InputError(f"{name!r} has the same value in every row, so it has no effect.")
    before, after = model.quantiles(lower)[0], model.quantiles(upper)[0]
    slope, spread = (
        np.median(np.abs(after - before) / steps[:, None]),
        np.median(before.std(axis=1)),
    )
    reach = _REACH * min(values.std(), spread / (slope + 1e-300) or np.inf)
    changed = np.ones(len(values), bool)
    scenarios = [
        Scenario([(lower, 0.5 - move / steps), (upper, 0.5 + move / steps)], shares, changed)
        for move in (-reach, reach)
    ]
    return Comparison(scenarios, [name], distance=2 * reach, description=f"Per unit of {name}.")


def _new_rows(model: LevelModel, table: pd.DataFrame) -> tuple[Sample, Scenario]:
    """Take rows as a sample of their own, with the fit's weights and clusters if they have them."""
    design, column = model.whole.design, model.analysis.call.options.get("weights")
    weights = read_weights(column if isinstance(column, str) and column in table else None, table)
    clustering = design.clustering if {*design.clustering.columns} <= {*table} else Clustering()
    points = design.points_of(table)[1]
    missing = np.isnan(model.whole.mean_location(points) + weights)
    missing |= table[list(clustering.columns)].isna().any(axis=1).to_numpy()
    if not len(kept := np.flatnonzero(~missing & (weights > 0))):
        raise InputError("data has no complete row of positive weight.")
    if missing.any():
        warn(
            f"{missing.sum():,} of {len(table):,} rows have missing values, and were dropped.",
            DataWarning,
        )
    _refuse_new_groups(model, points.part(kept))
    table, points, weights = table.iloc[kept], points.part(kept), weights[kept]
    if clustering and table[list(clustering.columns)].nunique().min() < 2:
        clustering = Clustering()
    copies = weights if design.is_frequency else np.ones(len(kept))
    shares = weights / weights.sum()
    _warn_if_beyond(model, table, points, shares)
    scenario = Scenario([(points, 1.0)], shares, np.ones(len(kept), bool))
    return Sample(weights, copies, clustering, clustering.labels(table)), scenario


def _refuse_new_groups(model: LevelModel, points: Points) -> None:
    if has_new_groups(model.whole, points):
        raise InputError(
            "Some rows are in groups that were not fitted, whose unknown effects would widen the "
            "population's distribution. Keep to the fitted groups, or fit the formula without its "
            "group terms and with cluster=."
        )


def _require_known(index: pd.Index, model: LevelModel, points: Points) -> None:
    if (blank := np.isnan(model.whole.mean_location(points))).any():
        raise InputError(f"The formula has no value in the altered row {row_label(index, blank)}.")


def _warn_if_beyond(model: LevelModel, table: pd.DataFrame, points: Points, shares: Floats) -> None:
    """Notice that many rows lie well outside the range of the fitted ones."""
    design = model.whole.design
    warn_if_far(model.whole, table, table.index, points)
    least, most = design.columns.min(axis=1)[:, None], design.columns.max(axis=1)[:, None]
    beyond = np.abs(points.columns - (least + most) / 2) > (0.5 + _MARGIN) * (most - least)
    beyond &= ~design.encoder.penalised[:, None]
    if (share := shares @ beyond.any(axis=0)) > _MOST_BEYOND:
        warn(
            f"{share:.0%} of the rows lie well beyond the fitted range of "
            f"{design.encoder.sources[(beyond @ shares).argmax()]!r}. Their quantiles are "
            "extrapolated, which the data cannot confirm.",
            DataWarning,
        )
