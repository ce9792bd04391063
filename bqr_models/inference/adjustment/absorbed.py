"""The adjustment of a model with index terms, without a matrix as large as their levels.

Write the effects as b = b̃ - Cβ, where C regresses the dense columns on the index terms. Then b̃
is uncorrelated with β, and β is adjusted like any other on the residual columns x̃ = x - C'z.

A group's score is the posterior mean of its complete-data score (Fisher's identity): the sum of its
rows' x̃ψ, and C'Λb for its effects' prior precision Λ. The outermost groups are the clusters. A
grouping that crosses the clusters, or has too few groups, keeps its model-based variance instead.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from bqr_models.inference.adjustment import clusters
from bqr_models.inference.adjustment.rows import FREEDOM_PER_ROOT_ROW, of_rows
from bqr_models.inference.adjustment.scores import Scores
from bqr_models.inference.draws.influence import Influence
from bqr_models.inference.draws.posterior import Posterior, once
from bqr_models.inputs.clustering import FEWEST_CLUSTERS, Clustering
from bqr_models.inputs.design import Design
from bqr_models.inputs.rows import Batch
from bqr_models.kernels.compiling import Floats
from bqr_models.kernels.plumbing.rows import Rows
from bqr_models.models.row_scores import MOST_LEVERAGE, RowScores
from bqr_models.terms.combinations import Combinations

_MOST_DEVIATIONS, _FEWEST_DRAWS = 2e7, 300
_COMBINATIONS_AT_ONCE = 4096
_CELLS_AT_ONCE = 60_000  # which stay in the processor's cache


@dataclass(frozen=True)
class Partialled:
    """One posterior's rows, with the index terms regressed out of the dense columns."""

    posterior: Posterior
    scores: RowScores
    design: sparse.sparray  # Z, as (effect, row)
    root: sparse.sparray  # of Λ
    regression: Floats  # C
    columns: Floats  # x̃

    @classmethod
    def of(cls, posterior: Posterior) -> Partialled:
        """Gather a posterior's row scores and its partialled columns."""
        return cls(posterior, posterior.row_scores, *posterior.partialling)

    def prior_columns(self, nested: np.ndarray) -> Floats:
        """Return the rows of Λ^½·C for some of the effects."""
        return (self.root @ self.regression)[nested]

    def prior_scores(self, nested: np.ndarray) -> Floats:
        """Return Λ^½ times the posterior mean of the `nested` effects."""
        terms = self.posterior.regression.predictor.indexed
        effects = np.hstack([term.effects(self.posterior.means).ravel() for term in terms])
        return (self.root @ effects)[nested]


@once
def partialled_rows(posterior: Posterior) -> Partialled:
    """Return a posterior's rows, with the index terms regressed out."""
    return Partialled.of(posterior)


@dataclass(frozen=True)
class _Scorer:
    partialled: Partialled
    covariance: Floats

    def __call__(self, batch: Batch) -> Scores:
        at, scores = batch.positions, self.partialled.scores
        columns = self.partialled.columns[:, at]
        influence = self.covariance[:, : len(columns)] @ columns * scores.mean[at]
        curvature = np.maximum(scores.leverage[at], 0) / scores.variance[at]
        return Scores(influence, curvature, scores.variance[at], columns)


def clusters_of(design: Design) -> tuple[Clustering, pd.DataFrame]:
    """Return the user's clusters, or else the outermost grouping that has the most groups."""
    if design.clustering:
        return design.clustering, design.clustering.labels(design.frame)
    many = [index for index in design.random_indices if index.levels >= FEWEST_CLUSTERS]
    many.sort(key=lambda index: -index.levels)
    for at, index in enumerate(many):
        if all(index.parents(other.codes) is None for other in many[at + 1 :]):
            return Clustering(("group",)), pd.DataFrame({"group": index.codes})
    return Clustering(), pd.DataFrame()


def _nesting(design: Design, labels: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Mark the group effects that lie within one cluster, and return a row of each of those."""
    nested, rows = [], [np.empty(0, np.int64)]
    cells = labels.groupby(list(labels)).ngroup().to_numpy() if labels.size else None
    for coding, index in design.indexed:
        within = coding.is_random and cells is not None and index.parents(cells) is not None
        nested.append(np.full(index.width, within))
        if within:
            rows.append(np.repeat(np.unique(index.codes, return_index=True)[1], len(index.values)))
    return np.hstack(nested), np.hstack(rows)


def partialled_influence(
    posteriors: Sequence[Posterior], covariances: Sequence[Floats]
) -> Influence:
    """Return the influence on each posterior's dense coefficients, side by side."""
    design, levels = posteriors[0].design, [partialled_rows(each) for each in posteriors]
    scorers, count = list(map(_Scorer, levels, covariances)), len(design.weights)
    # The scorers have the columns, and look the rows up by their positions.
    weighted = Rows(np.empty((0, count)), posteriors[0].regression.data.observed, design.weights)
    clustering, labels = clusters_of(design)
    if not clustering:
        return of_rows(Batch.unlabelled(weighted), scorers, design)
    (nested, rows), cells = _nesting(design, labels), []
    for each, scorer in zip(levels, scorers, strict=True):
        columns, size = each.prior_columns(nested), len(each.columns)
        influence = columns * each.prior_scores(nested)[:, None] @ scorer.covariance[:size]
        roots = np.pad(columns, [(0, 0), (0, len(scorer.covariance) - size)])
        own = clusters.gather_cells(Batch(weighted, labels), clustering, scorer)
        cells.append(clusters.joined([own, clusters.Cells(labels.iloc[rows], influence, roots)]))
    return clusters.of_clusters(clustering, cells, scorers)


def crossing_precision(posterior: Posterior) -> Floats:
    """Return C'ΛC over the effects that lie within no cluster: their share is the prior's."""
    design, partialled = posterior.design, partialled_rows(posterior)
    columns = partialled.prior_columns(~_nesting(design, clusters_of(design)[1])[0])
    return columns.T @ columns


class Absorbed(NamedTuple):
    """The sampling distribution of b̃, for one posterior or for several side by side."""

    regression: sparse.sparray  # C
    covariance: sparse.sparray  # of the large factors' levels, from their rows' influences
    root: sparse.sparray  # those influences and the prior's share, as an R for which that is RR'
    fourth: Floats  # the sum of those influences' fourth powers
    deviations: Floats  # draws (effect, draw) of the groups' b̃, which come last, over √draws

    @classmethod
    def of(cls, posteriors: Sequence[Posterior]) -> Absorbed | None:
        """Describe b̃, if there are index terms.

        Several posteriors' groups are left out, since no contrast involves them.
        """
        if not posteriors[0].design.indices:
            return None
        levels = [partialled_rows(each) for each in posteriors]
        influences, shares, fourths, deviations = zip(*map(_own_spread, levels), strict=True)
        share = sparse.diags_array(np.sqrt(np.hstack(shares)))
        root = sparse.hstack([sparse.vstack(influences, "csr"), share], "csr")
        regression = sparse.block_diag([sparse.coo_array(x.regression) for x in levels], "csr")
        last = deviations[0] if len(levels) == 1 else np.empty((0, 1))
        return cls(regression, (root @ root.T).tocsr(), root, np.hstack(fourths), last)

    def dense_part(self, combinations: Combinations) -> Floats:
        """Return each combination's multiples of β, once b is written as b̃ - Cβ."""
        dense = combinations.dense.copy()
        dense[: self.regression.shape[1]] -= (self.regression.T @ combinations.effects).toarray()
        return dense

    def moments(self, effects: sparse.sparray) -> tuple[Floats, Floats]:
        """Return the variance of each combination of b̃, and its sum of fourth powers."""
        variance = (effects * (self.covariance @ effects)).sum(axis=0)
        groups = effects.tocsr()[effects.shape[0] - len(self.deviations) :].T.tocsr()
        if groups.nnz:
            for start in range(0, len(variance), _COMBINATIONS_AT_ONCE):
                part = slice(start, start + _COMBINATIONS_AT_ONCE)
                drawn = groups[part] @ self.deviations
                variance[part] += np.vecdot(drawn, drawn)
        return variance, effects.power(4).T @ self.fourth


def _own_spread(partialled: Partialled) -> tuple[sparse.sparray, Floats, Floats, Floats]:
    posterior, scores, design = partialled.posterior, partialled.scores, partialled.posterior.design
    variance, deviations = _deviations(partialled)
    weights = design.weights / design.copies
    leverage = np.clip(weights * scores.leverage, 0, MOST_LEVERAGE)
    by_row = weights * scores.mean / np.sqrt(1 - leverage)
    influence = sparse.diags_array(variance) @ partialled.design * by_row
    share = variance**2 * (partialled.root**2).sum(axis=0)
    # A level's curvature is estimated from its own rows.
    counts = np.maximum((partialled.design != 0) @ design.copies, 1)
    fourth = influence**4 @ design.copies + (influence**2 @ design.copies) ** 2 / (
        FREEDOM_PER_ROOT_ROW * np.sqrt(counts)
    )
    deviations *= _widening(posterior, deviations)[:, None]
    return influence * np.sqrt(design.copies), share, fourth, deviations


def _deviations(partialled: Partialled) -> tuple[Floats, Floats]:
    """Return each b̃'s variance if it is a large factor's or else zero, and the groups' draws.

    The draws are (effect, draw), centred, and over √draws.
    """
    posterior, regression = partialled.posterior, partialled.regression
    fixed = np.count_nonzero(~posterior.design.is_random_effect)
    most = max(_FEWEST_DRAWS, int(_MOST_DEVIATIONS / len(regression)))
    few = posterior.thinned(most) if most < posterior.count else posterior
    variance, deviations = np.zeros(len(regression)), np.empty((len(regression) - fixed, few.count))
    start, size = 0, 1 + _CELLS_AT_ONCE // few.count
    for term in posterior.regression.predictor.indexed:
        effects = term.effects(few.draws).reshape(few.count, -1)
        for first in range(0, effects.shape[1], size):
            own = effects[:, first : first + size].T
            draws = regression[start : start + len(own)] @ few.working.T
            draws += own
            draws -= draws.mean(axis=1, keepdims=True)
            if start < fixed:
                variance[start : start + len(own)] = np.vecdot(draws, draws) / few.count
            else:
                deviations[start - fixed :][: len(own)] = draws / math.sqrt(few.count)
            start += len(own)
    return variance, deviations


def _widening(posterior: Posterior, deviations: Floats) -> Floats:
    """Return each group effect's sampling sd over its posterior sd, and at least one.

    A group has too few rows to show its own sampling variance. So the part of its precision that
    its rows supply is discounted by the ratio of the two variances over all the rows.
    """
    if posterior.overconfidence is None:
        return np.ones(len(deviations))
    groups = [term for term in posterior.regression.predictor.indexed if term.coding.is_random]
    prior = np.hstack(
        [np.einsum("gaa->ga", x.prior_covariance(posterior.draws)).ravel() for x in groups]
    )
    from_rows = np.clip(1 - np.vecdot(deviations, deviations) / prior, 0, 1)
    return np.sqrt(1 + from_rows * (posterior.overconfidence - 1))
