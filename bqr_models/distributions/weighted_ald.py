"""The asymmetric Laplace likelihood raised to a case weight."""

from typing import Any

import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous

from bqr_models.distributions.symbolic import ElementwiseRV, signature


class _WeightedRV(ElementwiseRV):
    name = "weighted_ald"
    extended_signature = signature(4)
    _print_name = ("WeightedALD", r"\operatorname{WeightedALD}")

    @staticmethod
    def draw(rng: Any, size: Any, *parameters: Any) -> tuple[Any, Any]:
        mu, sigma, level, _ = parameters
        rng, chance = pt.random.uniform(size=size, rng=rng, return_next_rng=True)
        below = pt.log(chance / level) / (1 - level)
        above = -pt.log((1 - chance) / (1 - level)) / level
        return rng, mu + sigma * pt.switch(chance < level, below, above)


class WeightedALD(Continuous):
    """A row that counts `weight` times: [τ(1-τ)/σ · exp(-ρ(y - μ)/σ)] ** weight.

    A draw is one observation like that row, so it does not depend on the weight.
    """

    rv_type = _WeightedRV
    rv_op = _WeightedRV.rv_op

    @classmethod
    def dist(cls, mu: Any, sigma: Any, level: Any, weight: Any, **kwargs: Any) -> Any:
        """Build the variable without adding it to a model."""
        return super().dist([mu, sigma, level, weight], **kwargs)

    def support_point(rv: Any, size: Any, mu: Any, sigma: Any, level: Any, weight: Any) -> Any:
        """Return the mode."""
        return pt.full(size, mu)

    def logp(value: Any, mu: Any, sigma: Any, level: Any, weight: Any) -> Any:
        """Return the weighted log density."""
        residual = (value - mu) / sigma
        return weight * (pt.log(level * (1 - level) / sigma) - residual * (level - (residual < 0)))
