"""The adjusted covariance: the rows' influences, and the prior's share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.special import stdtrit

from bqr_models.errors import InputError
from bqr_models.inference.adjustment import clusters
from bqr_models.inference.adjustment.absorbed import (
    Absorbed,
    crossing_precision,
    partialled_influence,
)
from bqr_models.inference.adjustment.common_bias import common_bias
from bqr_models.inference.adjustment.rows import added, of_rows
from bqr_models.inference.adjustment.scores import (
    CheckLossScorer,
    DensityScorer,
    Scorer,
)
from bqr_models.inference.draws.influence import Influence
from bqr_models.inference.draws.posterior import Posterior, covariance_of
from bqr_models.inputs.cluster_dummies import dummies_of_clusters
from bqr_models.inputs.rows import Batch
from bqr_models.inputs.support import inverse_gram
from bqr_models.kernels.compiling import Floats
from bqr_models.models.regression import Regression
from bqr_models.terms.combinations import Combinations

# With this share of a known bias's square in its variance, a 95% interval covers 91% or more.
SHARE_OF_BIAS = 0.5
NO_ADJUSTMENT = (
    "This fit has no adjusted intervals. They are not given if a custom function has a variable "
    "for each row, nor for a joint model or a binary or latent censored response whose rows are "
    "independent."
)


@dataclass(frozen=True)
class Adjustment:
    """The sampling distribution of the working coefficients of one posterior, or of several."""

    influence: Influence
    tied: bool  # then the errors have no density, and an interval must also hold the HDI
    absorbed: Absorbed | None = None  # the index terms' effects
    # From multiples of the coefficients to those of the influence's own variables.
    folding: Floats | None = None

    def _split(self, combinations: Combinations) -> tuple[Floats, Floats | float, Floats | float]:
        """Return the multiples of the dense coefficients, and the effects' own Σa² and Σa⁴."""
        if self.folding is not None:
            combinations = combinations._replace(dense=self.folding @ combinations.dense)
        if not self.absorbed:
            return combinations.dense, 0.0, 0.0
        return self.absorbed.dense_part(combinations), *self.absorbed.moments(combinations.effects)

    def sd(self, combinations: Combinations) -> Floats:
        """Return each combination's sd."""
        dense, variance, _ = self._split(combinations)
        return np.sqrt(self.influence.variance(dense) + variance)

    def spread(
        self, mean: Floats, combinations: Combinations, prob: float, extra: Floats | float = 0.0
    ) -> Floats:
        """Return each combination's sd and the ends of its t interval, given `extra` variance."""
        dense, variance, fourth = self._split(combinations)
        sd = np.sqrt(self.influence.variance(dense) + variance + extra)
        reach = sd * stdtrit(
            self.influence.freedom(dense, (variance + extra, fourth)), (1 + prob) / 2
        )
        return np.array([sd, mean - reach, mean + reach])

    def restricted(self, combinations: Combinations) -> Influence:
        """Return the influence on some combinations that involve no group effect."""
        dense, _, fourth = self._split(combinations)
        covariance = dense.T @ self.influence.covariance @ dense
        leading = dense.T @ self.influence.leading
        if self.absorbed:
            covariance += (
                combinations.effects.T @ self.absorbed.covariance @ combinations.effects
            ).toarray()
            leading = np.hstack([leading, np.diag(fourth**0.25)])
        return self.influence._replace(covariance=(covariance + covariance.T) / 2, leading=leading)


def adjust(posterior: Posterior, offset: Floats | None = None) -> Adjustment:
    """Adjust a posterior's coefficients, followed by any draws of `offset`s from μ."""
    draws = posterior.working
    if offset is not None:
        draws = np.column_stack(
            [draws, offset.reshape(len(draws), -1) / posterior.regression.data.scale]
        )
    if not np.isfinite(draws).all():
        unknown = np.full((draws.shape[1],) * 2, np.nan)
        return Adjustment(Influence(unknown, unknown), tied=False)
    own, tied = covariance_of(draws), bool(posterior.ties)
    version_of = posterior.design.rules.version_of
    influence = version_of(own_influence)(posterior, draws)
    covariance = influence.covariance
    if posterior.design.clustering.is_two_way:
        covariance = positive_part(covariance, own)
    covariance = covariance + version_of(beyond_sampling)(posterior, own)
    if tied:
        covariance = version_of(allowing_for_ties)(covariance, own)
    absorbed = Absorbed.of([posterior])
    return Adjustment(influence._replace(covariance=covariance).trimmed(), tied, absorbed)


def own_influence(posterior: Posterior, draws: Floats) -> Influence:
    """Return the rows' influence on the means of one posterior's `draws`."""
    return posterior.stored or influence_on([posterior], draws)


def allowing_for_ties(covariance: Floats, own: Floats) -> Floats:
    """Keep at least the posterior's `own` covariance, since tied errors have no density."""
    return at_least(covariance, own)


def adjust_jointly(
    posteriors: Sequence[Posterior], separate: Sequence[Adjustment], stored: Influence | None
) -> Adjustment:
    """Adjust several levels' coefficients side by side. Each keeps its `separate` covariance."""
    if not separate:
        raise InputError(NO_ADJUSTMENT)
    if len(separate) == 1:
        return separate[0]
    influence = stored or influence_on(posteriors)
    owns = [covariance_of(each.working) for each in posteriors]
    covariance = influence.covariance
    if posteriors[0].design.clustering.is_two_way:
        covariance = positive_part(covariance, block_diag(*owns))
    beyond = posteriors[0].design.rules.version_of(beyond_sampling)
    covariance = covariance + block_diag(*map(beyond, posteriors, owns))
    # Only ties, two cluster columns or an old file's rules make this a change.
    size = len(owns[0])
    blocks = (covariance[at : at + size, at : at + size] for at in range(0, len(covariance), size))
    change = block_diag(*map(_matching, blocks, [x.influence.covariance for x in separate]))
    influence = influence._replace(covariance=change @ covariance @ change.T)
    absorbed = separate[0].absorbed and Absorbed.of(posteriors)
    return Adjustment(influence, any(each.tied for each in separate), absorbed)


def influence_on(posteriors: Sequence[Posterior], targets: Floats | None = None) -> Influence:
    """Sum the influence of the rows, or of their clusters, on each posterior's coefficients."""
    regression, design = posteriors[0].regression, posteriors[0].design
    if design.indices:
        covariances = [covariance_of(x.working if targets is None else targets) for x in posteriors]
        return partialled_influence(posteriors, covariances)
    scorers: list[Scorer]
    if regression.likelihood.has_check_loss:
        scorers = list(map(CheckLossScorer.of, posteriors))
    else:
        scorers = [
            DensityScorer.of(x, x.working if targets is None else targets) for x in posteriors
        ]
    return summed_influence(regression, scorers)


def summed_influence(regression: Regression, scorers: Sequence[Scorer]) -> Influence:
    """Sum what each posterior's scorer gives over the rows, or over their clusters or times."""
    design = regression.design
    rows, count, parts = regression.rows(), len(design.weights), []
    if regression.data.history:
        earlier = Batch.unlabelled(rows.part(slice(count, None)), start=count)
        parts.append(of_rows(earlier, scorers, replace(design, weight_type=None)))
    own = rows.part(slice(count))
    if clustering := design.clustering:
        source = regression.batches(Batch(own, clustering.labels(design.frame)))
        cells = [clusters.gather_cells(source, clustering, scorer) for scorer in scorers]
        parts.append(clusters.of_clusters(clustering, cells, scorers))
    else:
        source = regression.batches(Batch.unlabelled(own))
        parts.append(of_rows(source, scorers, design, not regression.likelihood.reported_levels))
    return added(parts, 1 / (np.abs(np.diag(parts[-1].covariance)) + 1e-200))


def beyond_sampling(posterior: Posterior, covariance: Floats) -> Floats:
    """Return the prior's share, with whatever else the rows' influences leave out."""
    found = prior_share(posterior, covariance)
    if posterior.design.has_intercept:
        found[0, 0] += SHARE_OF_BIAS * common_bias(posterior) ** 2
    if posterior.design.clustering:
        size = len(posterior.design.names)
        found[:size, :size] += _within_clusters(posterior, covariance[:size, :size])
    return found


def _within_clusters(posterior: Posterior, covariance: Floats) -> Floats:
    """Return the variance of the clusters' own coefficients, as if their rows were independent.

    A cluster's scores for its own coefficient add to zero, so its influence leaves that out.
    """
    design, found = posterior.design, np.zeros_like(covariance)
    terms = dummies_of_clusters(design, design.clustering.codes(design.frame))
    if not (own := np.isin(design.names, [name for _, names in terms for name in names])).any():
        return found
    if design.has_intercept:
        own[0] = True
    basis = posterior.regression.predictor.basis
    directions = np.eye(len(own))[:, own] if basis is None else np.linalg.inv(basis)[:, own]
    given_others = inverse_gram(directions.T @ inverse_gram(covariance) @ directions)
    excess = posterior.row_scores.excess(
        posterior.regression.data.all_rows().weights, design.is_frequency
    )
    return max(excess, 1) * directions @ given_others @ directions.T


def prior_share(posterior: Posterior, covariance: Floats) -> Floats:
    """Return ΣΛΣ for the prior's precision Λ, which keeps Σ where the data say nothing."""
    variance = posterior.regression.predictor.typical_variance(posterior.draws, posterior.working)
    precision, size = np.diag(1 / variance), len(variance)
    if not posterior.design.indices:
        return covariance[:, :size] @ precision @ covariance[:size]
    share = covariance[:, :size] @ (precision + crossing_precision(posterior)) @ covariance[:size]
    # The scores are only the coefficients', so an offset keeps the variance that they leave.
    explained = (
        covariance[size:, :size] @ inverse_gram(covariance[:size, :size]) @ covariance[:size, size:]
    )
    share[size:, size:] += covariance[size:, size:] - explained
    return share


def _power(matrix: Floats, power: float) -> Floats:
    """Raise a symmetric matrix to a power, in the directions where it is positive."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-13 * max(values[-1], 1e-100)
    return (vectors[:, kept] * values[kept] ** power) @ vectors[:, kept].T


def positive_part(matrix: Floats, metric: Floats) -> Floats:
    """Set the negative eigenvalues, relative to the covariance `metric`, to zero."""
    sd = np.sqrt(np.diag(metric)) + 1e-150
    root, inverse = (_power(metric / sd / sd[:, None], power) for power in (0.5, -0.5))
    whitened = inverse @ (matrix / sd / sd[:, None]) @ inverse
    return root @ _power(whitened, 1) @ root * sd * sd[:, None]


def at_least(covariance: Floats, floor: Floats) -> Floats:
    """Widen a covariance to `floor` in every direction where it is narrower."""
    return covariance + positive_part(floor - covariance, floor)


def _matching(found: Floats, wanted: Floats) -> Floats:
    """Return a matrix D near the identity, for which D·found·D' is `wanted`."""
    sd = np.sqrt(np.diag(wanted)) + 1e-150
    found, wanted = found / sd / sd[:, None], wanted / sd / sd[:, None]
    if np.allclose(found, wanted, rtol=0, atol=1e-9):
        return np.eye(len(sd))
    return _power(wanted, 0.5) @ _power(found, -0.5) * sd[:, None] / sd
