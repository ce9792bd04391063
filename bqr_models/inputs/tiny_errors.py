"""Errors so small beside the groups' effects that the samplers' sums would lose them."""

import numpy as np
from scipy import sparse

from bqr_models.errors import DataWarning, listing, warn
from bqr_models.inputs.design import Design
from bqr_models.kernels.compiling import Floats

# A group's rows weigh 1/σ² each, and its effect is integrated out by a subtraction. That keeps
# three digits down to this σ, in the response's sds and for each root of the group's size.
_LEAST_SIGMA = 3e-6
_MARGIN = 20  # for a σ that exceeds the errors, since some rows then weigh far more
_SIGMA_PER_SD = 0.4  # of normal errors, at the median
_FEWEST_SPARE_ROWS = 5
_NO_ERROR = 1e-10  # in the response's sds
_MOST_ROUNDS, _STEPS, _TOLERANCE = 12, 50, 1e-3


def guard_against_tiny_errors(design: Design, response: Floats) -> float:
    """Warn if the index terms leave next to no error, and return a σ to hold, or else 0."""
    if not design.indices:
        return 0.0
    rows, spread = len(response), response.std()
    spare = rows - design.coefficient_count
    if spare < _FEWEST_SPARE_ROWS:  # then any response is fitted exactly
        return 0.0
    least = _LEAST_SIGMA * spread * np.sqrt(rows / min(index.levels for index in design.indices))
    error = np.linalg.norm(_residuals(design, response)) / np.sqrt(spare)
    if _SIGMA_PER_SD * error >= least:
        return 0.0
    names = [each.name for each in design.encoder.indexed]
    size = "no error" if error < _NO_ERROR * spread else f"errors of only {error:.1g}"
    message = (
        f"Within the groups of {listing(names)}, the formula fits {design.response.name!r} with "
        f"{size}, where its sd is {spread:.3g}. That is beyond the sampler's precision, so σ and "
        "the intervals are unreliable, and every level gives the same fit. If the response is "
        "measured once for each group, keep one row of each and drop the group term."
    )
    if not design.restored:
        warn(message, DataWarning)
    return float(_MARGIN * least)


def _residuals(design: Design, response: Floats) -> Floats:
    """Return the least-squares residuals, with every effect free, to about one digit."""
    from scipy.sparse.linalg import LinearOperator, lsqr

    rows, blocks = len(response), []
    for codes, values, levels in design.indices:
        coded = np.flatnonzero(codes >= 0)
        for own in values[:, coded]:
            lengths = np.sqrt(np.bincount(codes[coded], own**2, levels)) + 1e-150
            entries = own / lengths[codes[coded]], (codes[coded], coded)
            blocks.append(sparse.csr_array(entries, (levels, rows)))
    effects, columns = sparse.vstack(blocks, "csr"), design.columns
    size, units = len(columns), np.linalg.norm(columns, axis=1) + 1e-150
    operator = LinearOperator(
        (rows, size + effects.shape[0]),
        matvec=lambda x: x[:size] / units @ columns + effects.T @ x[size:],
        rmatvec=lambda r: np.append(columns @ r / units, effects @ r),
        dtype=np.float64,
    )
    left = response - response.mean() if design.has_intercept else response
    for _ in range(_MOST_ROUNDS):  # ordinary errors stop this within two
        before = np.linalg.norm(left)
        left = left - operator @ lsqr(operator, left, 0, _TOLERANCE, _TOLERANCE, iter_lim=_STEPS)[0]
        if np.linalg.norm(left) >= before / 2:
            break
    return left
