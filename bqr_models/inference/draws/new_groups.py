"""What the unknown effects of new groups add to a prediction."""

import numpy as np

from bqr_models.inference.draws.posterior import Posterior
from bqr_models.inputs.points import Points
from bqr_models.kernels.compiling import Floats
from bqr_models.kernels.plumbing.rows import Index
from bqr_models.terms.group import GroupEffects


def _new_rows(posterior: Posterior, points: Points) -> list[tuple[GroupEffects, np.ndarray, Index]]:
    """Return each grouping in which some points are in new groups, with those rows."""
    return [
        (term, np.flatnonzero(index.codes < 0), index)
        for term, index in zip(posterior.regression.predictor.indexed, points.indices, strict=False)
        if isinstance(term, GroupEffects) and (index.codes < 0).any()
    ]


def has_new_groups(posterior: Posterior, points: Points) -> bool:
    """Return whether any of the points is in a group that was not fitted."""
    return bool(_new_rows(posterior, points))


def new_group_variance(posterior: Posterior, points: Points) -> Floats:
    """Return what the unknown effects of new groups add to the variance of each row's μ."""
    variance = np.zeros(points.rows)
    for term, rows, index in _new_rows(posterior, points):
        values = index.values[:, rows]
        variance[rows] += np.einsum(
            "ai,ai->i", term.prior_covariance(posterior.draws)[0] @ values, values
        )
        variance[rows] += np.mean(_from_other_terms(posterior, term))
    return variance


def _from_other_terms(posterior: Posterior, term: GroupEffects) -> Floats | float:
    return posterior.regression.predictor.new_group_variance(term.coding.name, posterior.draws)


def _root(posterior: Posterior, term: GroupEffects) -> Floats:
    """Return for each draw a root of the covariance of all that is unknown of a new group."""
    root = term.root(posterior.draws)
    if not np.any(added := _from_other_terms(posterior, term)):
        return root
    covariance, at = (root @ root.mT).astype(float), term.coding.names.index("Intercept")
    covariance[..., at, at] += added
    return np.linalg.cholesky(covariance)


def seed_of_grouping(posterior: Posterior, key: str, index: Index, at: int) -> list[int]:
    """Return the seed of a grouping's normal numbers, whatever its size and its position."""
    return [posterior.seed, *key.encode()]


def new_group_draws(posterior: Posterior, points: Points) -> Floats | float:
    """Return draws of those effects' part of μ, which average to zero.

    A fit has one set of normal numbers for each grouping. A group takes them in an order that its
    label decides, so its draws do not depend on which other rows are predicted.
    """
    shape = posterior.shape
    total: Floats | float = 0.0
    count = shape[0] * shape[1]
    for at, (term, rows, index) in enumerate(_new_rows(posterior, points)):
        seed = posterior.design.rules.version_of(seed_of_grouping)(posterior, term.key, index, at)
        normals = np.random.default_rng(seed).standard_normal((count, len(index.values)))
        order = (np.arange(count)[:, None] - index.codes[rows]) % count
        spread = np.einsum(
            "sab,ai->sib",
            _root(posterior, term).reshape(count, *term.shapes.shape),
            index.values[:, rows],
        )
        own = np.zeros((count, points.rows))
        own[:, rows] = np.vecdot(spread, normals[order])
        total = total + (own - own.mean(axis=0)).reshape(*shape, -1)
    return total
