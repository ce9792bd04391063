"""Sampling weights that say which groups were chosen, which a group term cannot use."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri, stdtrit

from bqr_models.inputs.design import Design
from bqr_models.inputs.formulas.encoding import Encoder
from bqr_models.inputs.formulas.group_coding import GroupCoding
from bqr_models.kernels.compiling import Floats, Integers

_FALSE_ALARMS, _FALSE_ALARMS_OF_SLOPES = 0.01, 0.002
_EQUAL_WEIGHTS = 1e-6  # the range of the groups' weights, over their mean


def informative_weights(
    coding: GroupCoding[Encoder], codes: Integers, effects: Floats, design: Design
) -> Iterator[tuple[str, str]]:
    """Notice groups whose mean weights go with their `effects`, which are (group, effect).

    The weights multiply each row's likelihood, but each group counts once in the effects'
    distribution. The coefficients therefore describe the groups as they were sampled.
    """
    if design.weight_type != "sampling":
        return
    sizes = np.bincount(codes)
    weights = np.bincount(codes, design.weights) / sizes
    if len(sizes) < 3 or np.ptp(weights) < _EQUAL_WEIGHTS * weights.mean():
        return
    weights -= weights.mean()
    # Weights can also go with the effects only at one end of a predictor.
    means = [np.bincount(codes, column) / sizes for column in design.predictors]
    if _correlated(effects.T, weights) or (means and _off_zero(effects[:, 0] * weights * means)):
        text = (
            f"The sampling weights go with the effects of {coding.name!r}, so those groups were "
            "not sampled evenly. A group term counts each group once whatever its weight, which "
            "biases the coefficients and the sds toward the groups that were sampled most. For the "
            f'population\'s quantiles, drop the group term and pass cluster="{coding.columns[0]}".'
        )
        yield f"informative weights of {coding.name}", text


def _correlated(effects: Floats, weights: Floats) -> bool:
    """Whether any row of effects is correlated with the centred weights, by Student's test."""
    effects, freedom = effects - effects.mean(axis=1, keepdims=True), len(weights) - 2
    lengths = np.linalg.norm(effects, axis=1) * np.linalg.norm(weights) + 1e-300
    critical = stdtrit(freedom, _FALSE_ALARMS / 2 / len(effects)) ** 2
    return bool(np.max((effects @ weights / lengths) ** 2) > critical / (freedom + critical))


def _off_zero(scores: Floats) -> bool:
    """Whether any row's sum is too far from zero for independent entries of mean zero."""
    z = scores.sum(axis=1) / (np.linalg.norm(scores, axis=1) + 1e-300)
    return bool(np.abs(z).max() > -ndtri(_FALSE_ALARMS_OF_SLOPES / 2 / len(scores)))
