"""A backtest's rows: when each is forecast, and when its outcome becomes known."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from bqr_models.errors import DataWarning, InputError, listing, warn
from bqr_models.inputs.formulas.codings import require_row_wise_response
from bqr_models.inputs.formulas.lags import Lagged, repeats_a_time, unit_codes
from bqr_models.inputs.formulas.parsing import ParsedFormula, parse_formula
from bqr_models.inputs.formulas.source import Formula
from bqr_models.inputs.formulas.timeline import Timeline, note_on_gaps, with_lags
from bqr_models.inputs.frames import row_label, take_columns
from bqr_models.inputs.times import Times
from bqr_models.inputs.weights import read_weights
from bqr_models.kernels.compiling import Floats, Integers
from bqr_models.models.call import Call, with_special_terms
from bqr_models.models.regression import Regression

NEVER = np.iinfo(np.int64).max


@dataclass(frozen=True)
class Model:
    """What every refit repeats. It holds nothing that was learned from the rows."""

    factory: Callable[..., Any]
    formula: Formula
    options: dict[str, Any]

    def fitted_to(self, table: pd.DataFrame, rows: np.ndarray, **changed: Any) -> Call:
        """Build the model on some rows."""
        options = self.options | changed
        if isinstance(options.get("weights"), np.ndarray):
            options["weights"] = options["weights"][rows]
        return Call.of(self.factory, self.formula, table.iloc[rows], **options)

    def takes(self, option: str) -> bool:
        """Whether the factory has an option."""
        return option in inspect.signature(self.factory).parameters


@dataclass(frozen=True)
class History:
    """Every row of the data, with a column for each lag. A time is its rank among the times."""

    table: pd.DataFrame
    times: Integers
    known_at: Integers  # the time of the outcome, or `NEVER` if the row cannot be fitted
    observed: Floats
    weights: Floats
    horizon: int  # the misses of forecasts that are fewer times apart may depend on each other
    unit_columns: tuple[str, ...]
    timeline: Timeline | None

    @classmethod
    def of(
        cls,
        model: Model,
        data: pd.DataFrame,
        time: str | None,
        times: Times,
        start: int,
        horizon: int | None,
    ) -> tuple[Self, Model, Regression]:
        """Take the lags, and check the model on all the rows at once.

        Also return the model as the refits take it, and that regression.
        """
        reserved, custom = filter(None, [time]), () if model.options.get("custom") else None
        source = with_special_terms(model.formula)
        parsed = parse_formula(source, data.columns.tolist(), list(reserved), custom)
        timeline = Timeline.of(parsed, data, time)
        lagged = timeline.lagged(checked_from=start) if timeline else {}
        if timeline:
            _refuse_looking_ahead(timeline, parsed)
        table, within = with_lags(data, lagged)
        table = table if table.index.is_unique else table.reset_index(drop=True)

        options = dict(model.options)
        if not isinstance(options.get("weights"), str | None):
            options["weights"] = read_weights(options["weights"], data)
        # Reading the times again would slow each refit, and only its intervals depend on them.
        if time is not None and time not in parsed.used and custom is None:
            table = table.drop(columns=time)
        elif time is not None and model.takes("time"):
            options["time"] = time
        model = Model(model.factory, parsed.source, options)
        usable = within & _has_time(times, data, time) & ~_at_gaps(lagged, within, options)
        plain = {"calibrate": False} if model.takes("calibrate") else {}
        whole = model.fitted_to(table, np.flatnonzero(usable), **plain)
        regression, design = whole.regression, whole.regression.design
        _require_scorable(regression)

        fitted = table.index.get_indexer(design.frame.index)
        observed, weights = np.full(len(table), np.nan), np.zeros(len(table))
        observed[fitted], weights[fitted] = regression.data.observed, design.weights
        latest = [lagged[name].latest for name in parsed.response.lags if name in lagged]
        known_at = np.max([times.ranks + (horizon or 1) - 1, *latest], axis=0)
        found = cls(
            take_columns(table, whole.table().columns),
            times.ranks,
            np.where(weights > 0, known_at, NEVER),
            observed,
            weights,
            max(horizon or 1, _horizon(timeline, parsed)),
            _unit_columns(timeline, regression, data, times),
            timeline,
        )
        return found, model, regression

    @property
    def wait(self) -> int:
        """How many times old a row may have to be before its outcome is used."""
        return 1 + int(np.max(self.known_at - self.times, where=self.known_at < NEVER, initial=0))

    def fitted_before(self, origin: int, window: int | None) -> np.ndarray:
        """Return the rows whose outcomes precede a time, within any `window` of times."""
        earliest = 0 if window is None else origin - window
        return np.flatnonzero((self.known_at < origin) & (self.times >= earliest))

    def between(self, first: int, stop: int) -> np.ndarray:
        """Return the rows from one time until another."""
        return np.flatnonzero((self.times >= first) & (self.times < stop))


def _refuse_looking_ahead(timeline: Timeline, formula: ParsedFormula) -> None:
    for name, lag in timeline.lags.items():
        if name in formula.lags_of_predictors and lag.reach > 0:
            raise InputError(
                f"The predictor {name!r} comes from after the forecast's own time. If it is known "
                "in advance, as a holiday is, compute it as a column of the data first."
            )
    if timeline.time is None and any(lag.units for lag in timeline.lags.values()):
        raise InputError("A backtest of a panel needs time=, to say which rows are simultaneous.")
    if timeline.time is not None and (following := timeline.following_rows()):
        raise InputError(
            f"Several rows share a value of {timeline.time!r}, so {next(iter(following))!r} needs "
            "their units, as in lag(x, by=unit)."
        )


def _has_time(times: Times, data: pd.DataFrame, time: str | None) -> np.ndarray:
    if (missing := times.ranks < 0).any():
        warn(
            f"{missing.sum():,} of {len(data):,} rows, starting at row "
            f"{row_label(data.index, missing)}, have no value of {time!r}, and were dropped.",
            DataWarning,
        )
    return ~missing


def _at_gaps(lagged: dict[str, Lagged], within: np.ndarray, options: dict[str, Any]) -> np.ndarray:
    """Mark the rows that a gap in the times leaves incomplete, and say so."""
    found = within & np.any([each.at_gap for each in lagged.values()], axis=0)
    if found.any():
        text = f"{found.sum():,} of {within.sum():,} rows are incomplete.{note_on_gaps(lagged)}"
        if options.get("na_action") == "raise":
            raise InputError(text)
        warn(text, DataWarning)
    return found


def _require_scorable(regression: Regression) -> None:
    design, response = regression.design, regression.response
    design.encoder.require_row_wise()
    require_row_wise_response(design.encoder.formula, design.frame)
    regression.predictor.require_new_rows()
    if response.has_classes:
        raise InputError(
            "A binary or ordinal response has no misses to count. To score its forecasts, use "
            "bqr.cross_validate with time=, or Fit.score on later rows."
        )
    if response.columns:
        raise InputError(
            f"A forecast's error is unknown where {listing(response.columns)} hides the outcome. "
            "Fit the earlier rows, and use Fit.score on the later ones."
        )


def _horizon(timeline: Timeline | None, formula: ParsedFormula) -> int:
    """Count the steps from the latest lag among the predictors to the outcome."""
    if timeline is None:
        return 1
    lags = timeline.lags
    ahead = max((lags[x].reach for x in formula.response.lags if x in lags), default=0)
    if ahead > 0 and not formula.lags_of_predictors.keys() >= {*formula.inputs}:
        return ahead
    behind = min((-lags[x].reach for x in formula.lags_of_predictors if x in lags), default=0)
    return max(ahead + behind, 1)


def _unit_columns(
    timeline: Timeline | None, regression: Regression, data: pd.DataFrame, times: Times
) -> tuple[str, ...]:
    """Find the columns that tell a panel's units apart, among those that the model names."""
    if not repeats_a_time(times, unit_codes(data, ())).any():
        return ()
    design = regression.design
    named = *design.clustering.clusters, *design.encoder.formula.groupings
    candidates = [lag.by for lag in timeline.lags.values()] if timeline else []
    candidates += [(name,) for name in (*named, *design.encoder.categories) if name in data]
    candidates.append(tuple(name for name in dict.fromkeys(named) if name in data))
    suited = (x for x in candidates if not repeats_a_time(times, unit_codes(data, x)).any())
    return next(suited, ())
