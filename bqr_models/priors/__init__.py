"""Priors on the slopes. Each is stated on standardised data, and none shrinks the intercept."""

import importlib
import pkgutil

from bqr_models.priors.adaptive_lasso import AdaptiveLasso
from bqr_models.priors.base import REGISTRY, Prior
from bqr_models.priors.elastic_net import ElasticNet
from bqr_models.priors.group_lasso import GroupLasso
from bqr_models.priors.hierarchical_lasso import HierarchicalLasso
from bqr_models.priors.horseshoe import Horseshoe
from bqr_models.priors.lasso import Lasso
from bqr_models.priors.narrow_spike_slab import NarrowSpikeSlab
from bqr_models.priors.normal import Normal
from bqr_models.priors.normal_jeffreys import NormalJeffreys
from bqr_models.priors.spike_slab import SpikeSlab

# A new file here works with no further edit. The imports above are for type checkers.
for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")
globals().update({prior.__name__: prior for prior in REGISTRY.values()})

__all__ = [
    "AdaptiveLasso",
    "ElasticNet",
    "GroupLasso",
    "HierarchicalLasso",
    "Horseshoe",
    "Lasso",
    "NarrowSpikeSlab",
    "Normal",
    "NormalJeffreys",
    "Prior",
    "SpikeSlab",
]
