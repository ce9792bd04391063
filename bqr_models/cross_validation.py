"""Scoring a model's predictions of rows that it was not fitted to."""

import inspect
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bqr_models import progress
from bqr_models.errors import DataWarning, InputError, suggestion, warn
from bqr_models.fitting import blaming, sample_each, split_settings, warn_of_several
from bqr_models.inference.criteria.folds import Fold, cluster_units, dealt_folds, forward_folds
from bqr_models.inference.draws.posterior import Posterior
from bqr_models.inputs import options
from bqr_models.inputs.design import Design
from bqr_models.inputs.frames import row_label
from bqr_models.kernels.compiling import Floats
from bqr_models.models.call import Call
from bqr_models.models.regression import Regression
from bqr_models.results.base import analysis_of
from bqr_models.results.fit import Fit
from bqr_models.sampling.blas import single_threaded_blas
from bqr_models.sampling.executors import Jobs
from bqr_models.sampling.posterior import generator

_LOSSES = ("check_loss", "absolute_error", "squared_error")
_TRIED_ROWS, _TRIED_DRAWS = 16, 2


class _Plan(NamedTuple):
    """Each repeat's folds, and a label for each row, within which the losses may be dependent."""

    repeats: list[list[Fold]]
    units: np.ndarray


def cross_validate(
    formula: str,
    data: Any,
    *,
    folds: int = 10,
    repeats: int = 1,
    groups: str | None = None,
    random_seed: int | np.random.Generator | None = None,
    executor: Any = None,
    model: str = "ald",
    quantile: Any = 0.5,
    **settings: Any,
) -> pd.DataFrame:
    """Estimate the error of a model's predicted quantiles by k-fold cross-validation.

    With ``time``, the later half of the times is cut into `folds` blocks, and each is predicted
    from the rows before it. Otherwise, with ``cluster``, whole clusters are held out.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x + C(g)"``. It may have group terms and smooths.
    data : DataFrame
        Or a Polars or Arrow table, or a dict of arrays.
    model : str
        The name of a factory in `bqr_models.models`.
    **settings : dict
        That factory's options, and those of `bqr_models.sample`. Weights follow their rows, into
        the fits and into the means.
    folds : int
        From 2 to the number of rows. The classes of a binary response are spread evenly over them.
    repeats : int
        How many times the rows are dealt into folds. Blocks of time are used only once.
    groups : str, optional
        A column whose groups are held out whole, which scores predictions for new groups. The
        formula or ``cluster`` must name it. It takes the place of the folds of ``cluster`` or
        ``time``.
    random_seed : int or Generator, optional
        It settles the folds and the draws. Models given the same seed and rows get the same folds.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where the folds are sampled. It never changes the result.
    quantile : float or sequence of float
        The levels that are predicted, and fitted if the model has that option.

    Returns
    -------
    DataFrame
        Indexed by ``tau``: the mean ``check_loss``, ``absolute_error`` and ``squared_error``, the
        standard error of each (``check_loss_se`` and so on), and the number of ``rows`` scored.
        For a binary response the last two losses are the misclassification rate and Brier's score.
        An ordinal response's errors are counted in categories.

    Examples
    --------
    >>> import bqr_models as bqr
    >>> engel = bqr.load_dataset("engel")
    >>> errors = bqr.cross_validate("foodexp ~ income", engel, folds=5, random_seed=1)
    >>> print(errors["check_loss"].round(-1).item())
    40.0
    """
    folds, repeats = options.count("folds", folds, 2), options.count("repeats", repeats, 1)
    levels, rng = options.levels("quantile", quantile), generator(random_seed)
    factory, own, run = split_settings(model, settings)
    with (
        single_threaded_blas(),
        Jobs(executor) as jobs,
        progress.showing(run.get("progressbar", True)),
        progress.stage("Cross-validating", folds * repeats) as stage,
    ):
        if "quantile" in inspect.signature(factory).parameters:
            own["quantile"] = levels
        whole = Call.of(factory, formula, data, **own)
        regression = whole.regression
        regression.design.source.require_whole("Cross-validation")
        regression.design.require_row_wise()
        regression.predictor.require_new_rows()
        if regression.response.columns:
            raise InputError(
                "A prediction's error is unknown in a row that is censored at a limit of its own. "
                'Use bqr.compare with criterion="loo", which scores such a row by its probability.'
            )
        plan = _plan(whole, groups, folds, repeats, rng)
        named = {
            f"fold {at + 1}" + (f" of repeat {repeat + 1}" if len(plan.repeats) > 1 else ""): fold
            for repeat, own in enumerate(plan.repeats)
            for at, fold in enumerate(own)
        }
        stage.total = len(named)
        fits = sample_each((_fitted_to(whole, *each) for each in named.items()), jobs, rng, run)
        count, doubts = len(regression.data.observed), {}
        totals = np.zeros((count, len(levels), len(_LOSSES)))
        times, held_out = np.zeros((2, count))
        for (name, fold), fit in zip(named.items(), fits, strict=True):
            analysis = analysis_of(fit)
            rows = _predictable(
                analysis.regression.design,
                regression.design.frame,
                fold.scored,
                analysis.sampled[0].thinned(_TRIED_DRAWS),
            )
            totals[rows] += _losses(fit, regression, rows, levels)
            times[rows] += 1
            held_out[fold.scored] += 1
            doubts[name] = analysis.warnings(dependence=False)
            stage.done += 1
    warn_of_several(doubts)
    _report_unscored(regression, times, held_out)
    scored = times > 0
    losses = totals[scored] / times[scored, None, None]
    return _table(losses, regression.design.weights[scored], plan.units[scored], levels)


def _plan(whole: Call, groups: Any, folds: int, repeats: int, rng: np.random.Generator) -> _Plan:
    """Choose the folds: by `groups`, or else by the call's time or clusters, or else by rows."""
    regression, design = whole.regression, whole.regression.design
    units = _units(regression, groups)
    if folds > (count := units.max() + 1):
        what = "usable rows" if count == len(units) else "groups"
        raise InputError(f"folds is {folds:,}, but there are only {count:,} {what}.")
    if groups is None and design.clustering and not design.clustering.draws_rows:
        if design.clustering.time is not None:
            plan, unseen = _by_time(design, folds), f"later times of {design.clustering.time!r}"
        else:
            plan, unseen = _by_clusters(regression, folds, repeats, rng), "new clusters"
        if _can_predict(whole, plan.repeats[0][0]):
            return plan
        warn(
            f"This model cannot predict {unseen}, as happens when a factor gives each one a "
            "coefficient, or too few are left to fit. Single rows are held out instead, so the "
            "losses are those of gaps among the fitted rows, and are too low for any others. "
            "Replace such a factor by a group term or a trend.",
            DataWarning,
        )
    return _Plan([dealt_folds(regression, [units], folds, rng) for _ in range(repeats)], units)


def _by_time(design: Design, count: int) -> _Plan:
    times = design.clustering.codes(design.frame).iloc[:, -1].to_numpy()
    folds, blocks = forward_folds(times, count), np.zeros_like(times)
    for at, fold in enumerate(folds):
        blocks[fold.scored] = at
    # A panel's few times leave too few blocks for a standard error, and its subjects serve.
    subjects = cluster_units(design)
    return _Plan([folds], subjects[0] if subjects and len(folds) < count else blocks)


def _by_clusters(
    regression: Regression, folds: int, repeats: int, rng: np.random.Generator
) -> _Plan:
    units = cluster_units(regression.design)
    count = min(folds, units[0].max() + 1)
    return _Plan([dealt_folds(regression, units, count, rng) for _ in range(repeats)], units[0])


def _can_predict(whole: Call, fold: Fold) -> bool:
    """Whether a fold can be fitted, and can then code any of a sample of its held-out rows."""
    try:
        design = whole.on_rows(fold.fitted).regression.design
    except InputError:
        return False
    tried = fold.scored[:: 1 + len(fold.scored) // _TRIED_ROWS]
    return len(_predictable(design, whole.regression.design.frame, tried)) > 0


def _units(regression: Regression, groups: Any) -> np.ndarray:
    """Number what is held out together: each row, or each group."""
    frame = regression.design.frame
    if groups is None:
        return np.arange(len(frame))
    if not isinstance(groups, str) or groups not in frame:
        raise InputError(
            f"groups must be a column that the formula or cluster= names, not {groups!r}."
            f"{suggestion(groups, frame.columns)}"
        )
    return pd.factorize(frame[groups], sort=True)[0]


def _fitted_to(whole: Call, name: str, fold: Fold) -> Call:
    with blaming(name):
        return whole.on_rows(fold.fitted)


def _predictable(
    design: Design, frame: pd.DataFrame, rows: np.ndarray, few: Posterior | None = None
) -> np.ndarray:
    """Leave out, by halving, the rows that a fold's formula cannot code.

    Given a `few` draws, also leave out those that its custom function cannot take.
    """
    try:
        columns = design.columns_of(frame.iloc[rows])[1]
        if few and design.has_custom:
            few.computed(design.points_of(frame.iloc[rows], groups=False)[1])
    except InputError:
        if len(rows) == 1:
            return rows[:0]
        return np.hstack(
            [_predictable(design, frame, half, few) for half in np.array_split(rows, 2)]
        )
    return rows[np.isfinite(columns).all(axis=0)]


def _losses(fit: Fit, whole: Regression, rows: np.ndarray, levels: tuple[float, ...]) -> Floats:
    """Return the losses as (row, level, loss)."""
    frame, observed = whole.design.frame.iloc[rows], whole.data.observed[rows, None]
    table, categories = fit.predict(frame, levels), whole.likelihood.categories
    # A fold can lack a category, so its labels are given the codes of the whole.
    predicted = (table.apply(categories.codes) if categories else table).to_numpy()
    errors = misses = observed - predicted
    if whole.response.has_classes and not categories:
        errors = observed - np.where(predicted > 0.5, 1.0, 0.0)
        misses = np.broadcast_to(observed - fit.predict_proba(frame).to_numpy(), errors.shape)
    check = errors * (np.array(levels) - (errors < 0))
    return np.stack([check, np.abs(errors), misses**2], axis=-1)


def _report_unscored(regression: Regression, times: Floats, held_out: Floats) -> None:
    cause = (
        "had a factor's level that the other folds lacked, or lay beyond their range in a spline"
    )
    remedy = 'Merge rare levels, or give the spline extrapolation="extend".'
    if regression.design.has_custom:
        cause += " or in the custom function"
        remedy += " Fix the function's range and levels outside it."
    if (times > 0).sum() < 2:
        raise InputError(f"Nothing can be scored: the held-out rows {cause}. {remedy}")
    if (missed := times < held_out).any():
        warn(
            f"{missed.sum():,} of {len(times):,} rows, starting at row "
            f"{row_label(regression.design.frame.index, missed)}, were not scored where they "
            f"{cause}. {remedy}",
            DataWarning,
        )


def _table(
    losses: Floats, weights: Floats, units: np.ndarray, levels: tuple[float, ...]
) -> pd.DataFrame:
    shares, count = weights / weights.sum(), len(weights)
    mean = np.tensordot(shares, losses, 1)
    sums, present = np.zeros((units.max() + 1, *mean.shape)), len(np.unique(units))
    np.add.at(sums, units, shares[:, None, None] * (losses - mean))
    error = np.sqrt((sums**2).sum(axis=0) * present / (present - 1 or np.nan))
    columns = dict(zip(_LOSSES, mean.T, strict=True))
    columns |= {f"{name}_se": values for name, values in zip(_LOSSES, error.T, strict=True)}
    return pd.DataFrame(columns, pd.Index(levels, name="tau")).assign(rows=count)
