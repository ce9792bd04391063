"""Collinearity that involves terms held as codes: large factors and groupings."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from bqr_models.errors import DataWarning, listing, warn
from bqr_models.inputs.formulas.group_coding import GroupCoding
from bqr_models.inputs.formulas.indexed import IndexCoding
from bqr_models.kernels.compiling import Floats
from bqr_models.kernels.plumbing.rows import Index

_FLAT = 1e-13  # an eigenvalue of the Gram matrix of columns of length one
_INVOLVED = 1e-4  # the least part that a column has in a dependence
_MOST_STEPS = 500  # of conjugate gradients


def warn_if_absorbed(
    columns: Floats, names: Sequence[str], factors: dict[str, Index], intercept: bool
) -> None:
    """Name the columns, and the other large factors, that large factors' levels determine."""
    labels, warned = np.array(names, dtype=object), False
    if len(columns) > columns.shape[1]:  # some always are
        columns, labels = columns[:0], labels[:0]
    for name, index in factors.items():
        within = _within(columns, index)
        within /= np.linalg.norm(columns, axis=1, keepdims=True) + 1e-300
        left, axes = np.linalg.eigh(within @ within.T)
        involved = np.abs(axes[:, left < _FLAT]).max(axis=1, initial=0) > _INVOLVED
        found = list(labels[involved & columns.any(axis=1)])
        found += [x for x, other in factors.items() if x != name and _is_nested(index, other)]
        if found:
            warned = True
            warn(
                f"These terms are exactly collinear with the factor {name!r}, so only the prior "
                f"separates their coefficients: {listing(found, most=12)}. Drop them: "
                "beside that factor, their effects cannot be estimated.",
                DataWarning,
            )
    if len(factors) > 1 and not warned:
        involved = _jointly_dependent(columns, list(factors.values()), intercept)
        if found := list(np.array([*labels, *factors], dtype=object)[involved]):
            warn(
                "These terms are exactly collinear when taken together, so only the prior "
                f"separates their coefficients: {listing(found, most=12)}. Drop one of them.",
                DataWarning,
            )


def warn_if_groups_are_fixed(
    columns: Floats, indexed: Sequence[tuple[IndexCoding, Index]], intercept: bool
) -> None:
    """Name the group effects that the other terms can mimic, whose sd the data cannot show."""
    factors = [index for coding, index in indexed if not coding.is_random]
    groups = [(coding, index) for coding, index in indexed if isinstance(coding, GroupCoding)]
    for group, index in groups:
        # A random set of effects lies in the other terms' span only if every set does.
        effects = np.random.default_rng(0).normal(size=index.levels)
        probes = group.uncentred(index) * effects[index.codes]
        spanned = np.zeros(len(probes), dtype=bool)
        one_level = Index(np.zeros_like(index.codes), index.values[:1], 1) if intercept else None
        for factor in [one_level, *factors]:
            if (
                index.levels
                <= len(columns) + 1 + (factor.levels if factor else 0)
                < probes.shape[1]
            ):
                spanned |= _is_spanned(probes, columns, factor)
        if spanned.any():
            warn(
                f"The effects {listing(np.array(group.names, dtype=object)[spanned])} of "
                f"{group.name!r} are exactly collinear with the formula's other terms, which "
                "already give each group a coefficient. Only the prior separates them, and sets "
                "their sd. Keep either those terms or the group term.",
                DataWarning,
            )
    for (one, first), (other, second) in itertools.combinations(groups, 2):
        shared = set(one.names) & set(other.names)
        if shared and _is_nested(first, second) and _is_nested(second, first):
            warn(
                f"{one.name!r} and {other.name!r} have the same groups, so their effects are "
                "exactly collinear and only the prior separates their sds. Drop one group term.",
                DataWarning,
            )


def _is_nested(inner: Index, outer: Index) -> bool:
    return inner.parents(outer.codes) is not None


def _within(columns: Floats, index: Index | None) -> Floats:
    """Subtract from each column its mean in each level."""
    if index is None or not len(columns):
        return columns.copy()
    codes = index.codes + 1
    sizes = np.maximum(np.bincount(codes), 1)
    return columns - np.array([np.bincount(codes, x) / sizes for x in columns])[:, codes]


def _is_spanned(targets: Floats, columns: Floats, factor: Index | None) -> np.ndarray:
    """Mark the targets that the columns and a factor's levels fit exactly."""
    left, basis = _within(targets, factor), _within(columns, factor)
    basis = _whitener(basis, np.linalg.norm(columns, axis=1)).T @ basis
    left -= left @ basis.T @ basis
    return np.vecdot(left, left) < _FLAT * np.vecdot(targets, targets)


def _whitener(columns: Floats, lengths: Floats) -> Floats:
    """Return a W for which W' times the columns is an orthonormal basis of their span."""
    units = np.where(lengths > 0, lengths, 1.0)
    sizes, axes = np.linalg.eigh(columns @ columns.T / np.outer(units, units))
    kept = sizes > 100 * _FLAT
    return axes[:, kept] / np.sqrt(sizes[kept]) / units[:, None]


def _jointly_dependent(columns: Floats, factors: list[Index], intercept: bool) -> np.ndarray:
    """Mark the columns, and then the factors, of any dependence that runs across the factors.

    Least squares recovers random coefficients from their fit, but for their part in a dependence.
    """
    from scipy.sparse.linalg import cg

    rows, lengths = columns.shape[1], np.linalg.norm(columns, axis=1)
    whitener = _whitener(columns, lengths)
    blocks = [sparse.csr_array(whitener.T @ columns)]
    for index in factors:
        coded = np.flatnonzero(index.codes >= 0)
        codes = index.codes[coded]
        entries = np.bincount(codes)[codes] ** -0.5
        blocks.append(sparse.csr_array((entries, (codes, coded)), (index.levels, rows)))
    blocks.append(sparse.csr_array(np.full((int(intercept), rows), rows**-0.5)))
    design = sparse.vstack(blocks, "csr")
    gram = design @ design.T
    truth = np.random.default_rng(0).normal(size=gram.shape[0])
    truth[gram.diagonal() == 0] = 0.0
    lost = truth - cg(gram, gram @ truth, rtol=1e-13, maxiter=_MOST_STEPS)[0]
    # A search that has not finished also leaves a difference, but one that changes the fit.
    if lost @ lost < _INVOLVED**2 or np.sum((design.T @ lost) ** 2) > _FLAT * (lost @ lost):
        return np.zeros(len(columns) + len(factors), dtype=bool)
    ends = np.cumsum([block.shape[0] for block in blocks])
    dense, *own = np.split(lost / np.linalg.norm(lost), ends[:-1])[:-1]
    return np.append(np.abs(whitener @ dense) * lengths, [*map(np.linalg.norm, own)]) > _INVOLVED
