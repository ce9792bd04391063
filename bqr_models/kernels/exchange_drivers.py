"""Exchanging variances given normal rows, exactly, or on a Hamiltonian flow's stand-in loss."""

from bqr_models.kernels.compiling import Floats, kernel
from bqr_models.kernels.exchange import Exchange, assemble, commit, consider, offer
from bqr_models.kernels.gaussian import GaussianBlock
from bqr_models.kernels.hamiltonian import Flow
from bqr_models.kernels.linalg import add_projections, copy, residuals
from bqr_models.kernels.prior import PriorState
from bqr_models.kernels.random import Stream, exponential


@kernel
def exchange_given_rows(
    stream: Stream,
    exchange: Exchange,
    block: GaussianBlock,
    columns: Floats,
    prior: PriorState,
    sigma: float,
    coefficients: Floats,
) -> None:
    """Offer every slope a new variance, under the likelihood that `block` holds."""
    if not len(exchange.candidate):
        return
    offer(stream, exchange, prior, sigma, coefficients)
    root, values = block.root_precision, exchange.row_values
    residuals(columns, 0, block.target, exchange.anchor, values)
    for i in range(len(values)):
        values[i] *= root[i] ** 2
    for j in range(len(coefficients)):
        column, score, square = columns[j], 0.0, 0.0
        for i in range(len(values)):
            score += column[i] * values[i]
            square += (column[i] * root[i]) ** 2
        exchange.score[j], exchange.gram[j, j] = score, square
    for j in range(len(coefficients)):
        if exchange.variance[j] > 0.0:
            _fill_row(exchange, columns, root, j)
    for j in assemble(exchange):
        if consider(stream, exchange, j, coefficients, coefficients):
            if exchange.place[j] < 0:
                _fill_row(exchange, columns, root, j)
            commit(exchange, prior, j)


@kernel
def _fill_row(exchange: Exchange, columns: Floats, root: Floats, j: int) -> None:
    values, column, row = exchange.row_values, columns[j], exchange.gram[j]
    for i in range(len(values)):
        values[i] = column[i] * root[i] ** 2
    for other in range(len(row)):
        row[other] = 0.0
    add_projections(columns, 0, values, row)


@kernel
def open_on_flow(
    stream: Stream,
    exchange: Exchange,
    flow: Flow,
    prior: PriorState,
    sigma: float,
    temperature: float,
    coefficients: Floats,
) -> range:
    """Return the coefficients to `consider`. One that passes must then pass `confirm`."""
    if not len(exchange.candidate):
        return range(0)
    offer(stream, exchange, prior, sigma, coefficients)
    for j in range(len(coefficients)):
        gradient = flow.slope[j]
        for other in range(len(coefficients)):
            exchange.gram[j, other] = flow.curvature[j, other] / temperature
            gradient += flow.curvature[j, other] * (exchange.anchor[other] - flow.centre[other])
        exchange.score[j] = -gradient / temperature
    return assemble(exchange)


@kernel
def confirm(
    stream: Stream,
    exchange: Exchange,
    flow: Flow,
    prior: PriorState,
    j: int,
    coefficients: Floats,
    rise: float,
    temperature: float,
) -> bool:
    """Move to ``flow.proposal`` or not, by how far the loss's `rise` exceeds the stand-in's.

    This second stage makes the move exact (Christen and Fox 2005).
    """
    for a in range(len(coefficients)):
        change = flow.proposal[a] - coefficients[a]
        if change != 0.0:
            gradient = flow.slope[a]
            for b in range(len(coefficients)):
                midpoint = 0.5 * (flow.proposal[b] + coefficients[b]) - flow.centre[b]
                gradient += flow.curvature[a, b] * midpoint
            rise -= change * gradient
    if not rise < temperature * exponential(stream):
        return False
    commit(exchange, prior, j)
    copy(flow.proposal, coefficients)
    return True
