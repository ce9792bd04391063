"""A first estimate of the slopes, which needs no tuning."""

import math

import numpy as np

from bqr_models.kernels.compiling import Floats
from bqr_models.optimize.check_loss import CheckLoss


def pilot_slopes(loss: CheckLoss) -> Floats:
    """Return the unpenalised slopes or, with under two rows a term, those that a lasso keeps.

    A useless term's pull has the sd √(V/n), where V is known whatever the errors. The lasso's
    penalty is half of √(2 log p) such sds, which is generous: later stages can drop a term more
    easily than find one. The terms it keeps are fitted again without the penalty.
    """
    size, rows = loss.predictors.shape
    if 2 * size <= rows:
        return loss.minimise()
    charges = np.full(size, math.sqrt(loss.score_variance * math.log(size) / (2 * rows)))
    return loss.refit(loss.minimise_with(charges, charges, np.zeros(size)) != 0)
