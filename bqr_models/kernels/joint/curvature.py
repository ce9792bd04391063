"""The joint model's information, as the rows' squared scores, and a point to start from."""

import numpy as np
from scipy.linalg import solve_triangular

from bqr_models.kernels.compiling import Floats, kernel
from bqr_models.kernels.joint import passes, shaping, shear
from bqr_models.kernels.joint.loss import JointLoss, evaluate, set_planes
from bqr_models.kernels.joint.spline import BENDS, COUNT, SUMS
from bqr_models.kernels.moves.hamiltonian import Hamiltonian
from bqr_models.kernels.plumbing.rows import Rows

_CELLS = 400_000
_MOST_LEVERAGE, _FEW_ROWS = 1.0, 5000
_MEDIAN_ROUNDS, _SCORING_ROUNDS = 25, 60
_SETTLED = 0.05  # a fall in the loss
_GOLDEN = (5**0.5 - 1) / 2  # whose multiples fill the unit interval evenly


def information(loss: JointLoss, point: Floats, hmc: Hamiltonian | None = None) -> Floats:
    """Return Σ wᵢuᵢuᵢ', where uᵢ is row i's score at `point`.

    Given a chain's `hmc`, a row's leverage under its Gaussian is capped. A rare spike in one row's
    score would otherwise shorten every trajectory.
    """
    count, total = len(loss.rows.location), np.zeros((len(point), len(point)))
    step = max(_CELLS // len(point) // passes.BATCH, 1) * passes.BATCH
    for start in range(0, count, step):
        part = slice(start, min(start + step, count))
        scores = row_scores(loss, point, part)
        scores /= np.sqrt(loss.rows.table[passes.WEIGHT, part])
        if hmc is not None and count < _FEW_ROWS:
            free = scores * hmc.free[:, None]  # an excluded term's parameters do not vary
            whitened = solve_triangular(hmc.factor, free, lower=True, check_finite=False)
            leverage = np.sum(whitened**2, axis=0)
            scores /= np.sqrt(np.maximum(leverage / _MOST_LEVERAGE, 1))
        total += scores @ scores.T
    return total


@kernel
def _describe(loss: JointLoss, point: Floats, start: int, work: Floats) -> None:
    set_planes(loss, point)
    passes.describe(loss.rows, loss.design.columns, start, loss.planes, work, True)


def row_scores(loss: JointLoss, point: Floats, part: slice) -> Floats:
    """Return the terms of the loss's gradient row by row, as (parameter, row)."""
    columns = loss.rows.columns[:, part]
    work = passes.new_batch(columns.shape[1])
    _describe(loss, point, part.start, work)
    work = work[:, : columns.shape[1]]
    derivative, in_tails = work[passes.DERIVATIVE], work[passes.IN_TAILS : passes.IN_SCALES]
    in_scales = work[passes.IN_SCALES :][:COUNT] - np.outer(loss.shear.weights, derivative)
    scores = _pulled_back(loss, columns, columns * derivative, in_scales, in_tails)
    if loss.shear.weights.any():
        scores += loss.shear.jacobian.T @ scores[: len(columns)]
    return scores


def _pulled_back(
    loss: JointLoss, columns: Floats, in_median: Floats, in_scales: Floats, in_tails: Floats
) -> Floats:
    """Turn each row's derivatives in its sₖ into those in the last point's parameters."""
    in_log_scales = in_scales * (loss.planes[:COUNT] @ columns)
    in_spreads = in_scales * loss.scales[:, None]
    direct = in_spreads * loss.shrinkage[:, None]
    through_reach = -in_spreads * (loss.raw[:COUNT] @ columns) * loss.shrinkage_slope[:, None]
    extremes = loss.extremes[:COUNT].T
    if loss.shaping is None:  # each knot's gradient is then not needed, and costs more than the sum
        extremes = extremes[loss.order]
        spreads = columns[loss.order] * direct.sum(axis=0) + extremes @ through_reach
        steps = columns[loss.order[: loss.varying], None] * (SUMS.T @ direct)
        steps += (extremes[: loss.varying, None] * SUMS.T) @ through_reach
    else:
        in_raw = columns * direct[:, None] + extremes.T[..., None] * through_reach[:, None]
        shaping.pulled_back_scores(loss.shaping, loss.scales, in_median, in_raw, in_log_scales)
        spreads = in_raw.sum(axis=0)[loss.order]
        steps = SUMS.T @ in_raw[:, loss.order[: loss.varying]].swapaxes(0, 1)
    return np.vstack(
        [
            in_median,
            in_log_scales.sum(axis=0),
            BENDS.T @ in_log_scales,
            in_tails,
            spreads,
            steps.reshape(-1, columns.shape[1]),
        ]
    )


def recentre_shear(loss: JointLoss, centre: Floats) -> Floats:
    """Fit the shear to a new `centre`, which is taken out of the old shear's coordinates in place.

    Return the derivative there of the old coordinates in the new, which are the model's own.
    """
    own, size, change = loss.shear, len(loss.rows.columns), np.eye(len(centre))
    _describe(loss, centre, 0, loss.batch)
    planes, is_free = loss.planes[:COUNT], own.variance > 0

    def jacobian() -> Floats:
        in_scales = np.outer(own.weights, np.ones(size))
        return _pulled_back(
            loss, np.eye(size), np.zeros((size, size)), in_scales, np.zeros((2, size))
        ).T

    linear = own.at_centre + own.jacobian @ (centre - own.centre)
    centre[:size] -= (own.weights @ planes - linear) * is_free
    change[:size] += (jacobian() - own.jacobian) * is_free[:, None]
    own.weights[:] = shear.edge_weights(loss.scales)
    own.centre[:], own.at_centre[:], own.jacobian[:] = centre, own.weights @ planes, jacobian()
    return change


def spread_out(rows: Rows, sides: Floats, half_widths: Floats) -> Rows:
    """Move each row to some place in its range, since a start that fits a tie has no spread."""
    if not (sides.any() or half_widths.any()):
        return rows
    places = (0.5 + np.arange(len(sides)) * _GOLDEN) % 1
    distinct = np.unique(rows.response)
    beyond = np.median(np.abs(distinct - np.median(distinct))) or 1.0
    moves = half_widths * (2 * places - 1) + sides * beyond * places
    return rows._replace(response=rows.response + moves)


def median_fit(rows: Rows, mean: Floats, variance: Floats) -> tuple[Floats, float]:
    """Return a rough median regression that wild rows do not move, and its typical residual."""
    columns, response, weights = rows
    coefficients, size = np.eye(len(columns))[0] * np.median(response), 1.0
    for _ in range(_MEDIAN_ROUNDS):
        distance = np.abs(response - coefficients @ columns)
        size = max(typical_size(distance), 1e-12)
        reweighted = rows._replace(weights=weights / size / np.maximum(distance, 0.3 * size))
        coefficients = normal_fit(reweighted, mean, variance)
    return coefficients, size


def typical_size(residual: Floats) -> float:
    """Return the median absolute residual, or the mean if most are zero."""
    distance = np.abs(residual)
    return float(np.median(distance) or distance.mean())


def normal_fit(rows: Rows, mean: Floats, variance: Floats) -> Floats:
    """Return the posterior mean under a normal prior, with each row's weight as its precision."""
    weighted = rows.columns * rows.weights
    precision = weighted @ rows.columns.T + np.diag(1 / variance)
    return np.linalg.lstsq(precision, weighted @ rows.response + mean / variance)[0]


def climb(loss: JointLoss, point: Floats, mean: Floats, variance: Floats) -> Floats:
    """Go toward the mode under a normal prior, by Fisher scoring with a line search."""
    gradient = np.empty(len(point))

    def objective(trial: Floats) -> float:
        return evaluate(loss, trial, gradient) + 0.5 * np.sum((trial - mean) ** 2 / variance)

    for _ in range(_SCORING_ROUNDS):
        precision, value = information(loss, point) + np.diag(1 / variance), objective(point)
        unit = np.diag(precision) ** -0.5
        slope = unit * (gradient + (point - mean) / variance)
        step = -unit * np.linalg.solve(
            precision * unit * unit[:, None] + 1e-10 * np.eye(len(unit)), slope
        )
        trials = point + np.outer(2.0 ** np.arange(2, -6, -1), step)
        values = np.nan_to_num([objective(each) for each in trials], nan=np.inf, neginf=np.inf)
        if not values.min() < value - _SETTLED:
            break
        point = trials[values.argmin()]
    return point
