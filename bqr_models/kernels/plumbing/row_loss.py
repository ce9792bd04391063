"""A likelihood that is a sum over rows: a kernel of the fitted values, called by address."""

from typing import Any, NamedTuple

import numpy as np
from numba import types

from bqr_models.kernels.compiling import Floats, by_address, callback, kernel
from bqr_models.kernels.plumbing.references import by_reference

_VECTOR = types.float64[::1]
#: loss(location, derivative, by_row, parameters, table, settings) returns minus the log density.
#: It writes that in each row, up to what does not depend on the location, and its derivative.
_SIGNATURE = types.float64(_VECTOR, _VECTOR, _VECTOR, _VECTOR, types.float64[:, ::1], _VECTOR)
_call = by_address(_SIGNATURE)


@by_reference
class RowLoss(NamedTuple):
    """One chain's likelihood."""

    address: int
    parameters: Floats  # those that are sampled
    table: Floats  # what it needs of each row
    settings: Floats
    columns: Floats
    location: Floats
    derivative: Floats
    by_row: Floats
    offset: Floats  # the index terms' part of each location, or empty if there are none
    shifted: Floats


def row_loss(
    loss: Any, parameters: Floats, table: Any, settings: Any, columns: Floats, indexed: bool
) -> RowLoss:
    """Bind the kernel `loss` to its data."""
    count = columns.shape[1]
    return RowLoss(
        address=callback(loss, _SIGNATURE).address,
        parameters=parameters,
        table=np.ascontiguousarray(table),
        settings=np.array(settings, dtype=np.float64),
        columns=columns,
        location=np.zeros(count),
        derivative=np.zeros(count),
        by_row=np.zeros(count),
        offset=np.zeros(count if indexed else 0),
        shifted=np.zeros(count if indexed else 0),
    )


@kernel
def loss_at(loss: RowLoss, location: Floats, parameters: Floats) -> float:
    """Return minus the log density, where `location` is the dense terms' part."""
    if len(loss.offset):
        for i in range(len(location)):
            loss.shifted[i] = location[i] + loss.offset[i]
        location = loss.shifted
    return _call(
        loss.address,
        (location, loss.derivative, loss.by_row, parameters, loss.table, loss.settings),
    )
