"""Linear combinations of the coefficients, within a level or across levels, and tests of them."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bqr_models.errors import DataWarning, InputError, listing, suggestion, warn
from bqr_models.inference.adjustment.choice import adjustment_of
from bqr_models.inference.adjustment.drawn import added_adjustment_of
from bqr_models.inference.analysis import Analysis
from bqr_models.inference.draws.intervals import envelope, equal_tailed, highest_density
from bqr_models.inference.draws.posterior import Posterior
from bqr_models.inference.tables.expressions import Expressions, several_levels, two_levels
from bqr_models.inference.tables.wald import TEST_COLUMNS, Estimate, Test
from bqr_models.inputs.hypotheses import MOST_RESTRICTIONS
from bqr_models.kernels.compiling import Floats
from bqr_models.terms.combinations import Combinations
from bqr_models.terms.gradients import combinations_of

COLUMNS = ["mean", "sd", "lower", "upper"]


def estimate(posterior: Posterior, working: Combinations, mean: Floats, prob: float) -> Floats:
    """Return the `COLUMNS` for combinations of the coefficients that have this `mean`.

    The sd and the interval are adjusted if the posterior is, and otherwise its own.
    """
    adjustment = adjustment_of(posterior)
    if adjustment and working.drawn is not None:
        adjustment = added_adjustment_of(posterior)
    adjusted = adjustment.spread(mean, working, prob) if adjustment else None
    if adjusted is not None and not posterior.ties:
        return np.column_stack([mean, *adjusted])
    draws = posterior.combined(working).T
    draws += (mean - draws.mean(axis=1))[:, None]
    sd, ends = draws.std(axis=1, ddof=draws.shape[1] > 1), highest_density(draws[:, None], prob)
    if cone := posterior.regression.predictor.cone:
        ends = np.where(cone.affects(working.dense), equal_tailed(draws[:, None], prob), ends)
    if adjusted is not None:
        sd, ends = np.maximum(sd, adjusted[0]), envelope(ends, adjusted[1:])
    return np.column_stack([mean, sd, *ends])


def contrast(analysis: Analysis, expression: Any, between: Any, prob: float) -> pd.DataFrame:
    """Tabulate a linear expression at each level, or its change between two."""
    read = Expressions.read_one(analysis, expression)
    if between is None:
        estimates = [read.at(each) for each in analysis.posteriors]
        rows = [
            estimate(each, read.combinations(each), found.values, prob)
            for each, found in zip(analysis.posteriors, estimates, strict=True)
        ]
    else:
        change = read.change(analysis, two_levels(between))
        estimates, draws = [change.estimate()], change.draws.T[:, None]
        if change.adjustment:
            spread = change.adjustment.spread(estimates[0].values, change.combinations, prob)
        else:
            spread = np.vstack([draws.std(axis=(1, 2)), *highest_density(draws, prob)])
        rows = [np.column_stack([estimates[0].values, *spread])]
    index = row_labels(analysis, between, "contrast", expression)
    table = pd.DataFrame(np.vstack(rows), index, COLUMNS)
    return table.assign(p_value=[each.test()[2] for each in estimates])


def test(analysis: Analysis, expressions: Any, between: Any) -> pd.DataFrame:
    """Test that the expressions are all zero at each level, or the same `between` two."""
    estimates = Expressions.read(analysis, expressions).estimates(analysis, between)
    return tests_table(analysis, between, [each.test() for each in estimates])


def tests_table(analysis: Analysis, between: Any, tests: list[Test]) -> pd.DataFrame:
    """Tabulate each level's test, and warn if any could not be made."""
    table = pd.DataFrame(tests, row_labels(analysis, between, "test", "all"), TEST_COLUMNS)
    if table["p_value"].isna().any():
        warn(
            f"There are too few independent rows or clusters to test {table['df'].max():,} "
            "restrictions together. Test fewer.",
            DataWarning,
        )
    return table


def row_labels(analysis: Analysis, between: Any, kind: str, name: str) -> pd.Index:
    """Label a change between two levels, or each level, or else one row of some `kind`."""
    if between is not None:
        first, second = two_levels(between)
        return pd.Index([f"{second:g} - {first:g}"], name="tau")
    return pd.Index(analysis.levels, name="tau") if analysis.levels else pd.Index([name], name=kind)


def test_slopes(analysis: Analysis, terms: Any) -> pd.DataFrame:
    """Test that each term's slopes, and then all of them, are the same at every level."""
    levels, predictor = several_levels(analysis, "test_slopes"), analysis.regression.predictor
    if len(analysis.sampled) == 1 and len(levels) > 3:
        # One posterior's prior all but fixes the slopes in between, which add df and no evidence.
        analysis = analysis.at(levels := (levels[0], levels[len(levels) // 2], levels[-1]))
    chosen, joint = _chosen_terms(analysis, terms), analysis.jointly()
    analysis.fixed_effects.warn_if_among(predictor.names[j] for x in chosen.values() for j in x)
    means = np.array([each.coefficients.mean(axis=(1, 2)) for each in analysis.posteriors])
    most = min(MOST_RESTRICTIONS, joint.influence.most_rank)
    steps, rows = np.diff(np.eye(len(levels)), axis=1), []
    for columns in [*chosen.values(), sorted({at for each in chosen.values() for at in each})]:
        if (count := len(columns) * len(steps.T)) > most:
            rows.append((np.nan, count, np.nan))
            continue
        picked = combinations_of(
            predictor, sparse.eye_array(means.shape[1], format="csc")[:, columns]
        )
        changes = (steps.T @ means[:, columns]).ravel()
        rows.append(Estimate(changes, joint.restricted(picked.across(steps))).hotelling())
    table = pd.DataFrame(rows, pd.Index([*chosen, "all"], name="term"), TEST_COLUMNS)
    if len(untested := table.index[table["p_value"].isna()]):
        warn(
            f"There are too few independent rows or clusters to test {listing(untested)} across "
            f"{len(levels)} levels. Test fewer terms, or fit fewer levels.",
            DataWarning,
        )
    return table


def _chosen_terms(analysis: Analysis, terms: Any) -> dict[str, list[int]]:
    """Return the columns of each row of the test: a coefficient, or a whole term if it is named."""
    design, predictor = analysis.regression.design, analysis.regression.predictor
    known = {name: [at] for at, name in enumerate(predictor.names) if at >= design.has_intercept}
    if not known:
        raise InputError("test_slopes needs slopes, but the formula has no ordinary predictors.")
    if terms is None:  # beside other slopes, a large factor's levels are tested only on request
        columns = set(design.names)
        if dense := {name: at for name, at in known.items() if name in columns}:
            return dense
        terms = [term for term, own in design.encoder.coefficients.items() if own[0] in known]
    wanted = [terms] if isinstance(terms, str) or not np.iterable(terms) else list(terms)
    chosen = {}
    for name in wanted or [terms]:
        if not isinstance(name, str) or not (found := design.term_names.find(name, known)):
            names = [*known, *design.term_names.known(known)]
            raise InputError(f"There is no slope or term {name!r}.{suggestion(name, names)}")
        chosen[name] = [at for each in found for at in known[each]]
    return chosen
