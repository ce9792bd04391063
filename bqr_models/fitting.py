"""The two calls that produce a `Fit`."""

import inspect
from typing import Any

import numpy as np
import pymc as pm

from bqr_models import models
from bqr_models.errors import InputError, suggestion, warn
from bqr_models.inputs import options
from bqr_models.results.fit import Fit
from bqr_models.sampling.blas import single_threaded_blas
from bqr_models.sampling.posterior import draw_posterior


def sample(
    model: pm.Model,
    *,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    cores: int | None = None,
    sampler: str = "auto",
    random_seed: int | np.random.Generator | None = None,
    progressbar: bool = True,
) -> Fit:
    """Sample a factory's model, and warn of anything doubtful in the result.

    Ctrl-C after the warm-up stops the chains and keeps their draws.

    Parameters
    ----------
    model : pm.Model
        From `bqr_models.models`, perhaps with variables or potentials added.
    draws, tune : int
        How many draws each chain keeps, and how many it discards first.
    chains : int
    cores : int, optional
        How many chains run at once; by default as many as there are cores. It never changes
        the draws.
    sampler : {"auto", "gibbs", "screened", "nuts"}
        All are exact. "auto" takes the one measured to be fastest for such a model, and NUTS for
        a model that has been added to.
    random_seed : int or Generator, optional
    progressbar : bool
        Whether a run of over a second shows its progress.

    Returns
    -------
    Fit
    """
    idata = draw_posterior(
        model,
        draws=draws,
        tune=tune,
        chains=chains,
        cores=cores,
        sampler=sampler,
        random_seed=random_seed,
        progressbar=progressbar,
    )
    result = Fit(model, idata)
    for warning in result.warnings:
        warn(str(warning), type(warning))
    return result


def fit(formula: str, data: Any, *, model: str = "ald", **settings: Any) -> Fit:
    """Build a model and sample it.

    Parameters
    ----------
    formula : str
        A formulaic formula, such as ``"y ~ x + C(g)"`` or ``"y ~ ."``.
    data : DataFrame
        Or a Polars or Arrow table, or a dict of arrays.
    model : str
        The name of a factory in `bqr_models.models`.
    **settings
        That factory's options, such as ``quantile`` and ``prior``, and those of `sample`.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import bqr_models as bqr
    >>> fit = bqr.fit("foodexp ~ income", bqr.load_dataset("engel"), quantile=0.9, random_seed=1)
    >>> print(round(fit.summary().loc["income", "mean"], 2))
    0.69
    """
    factory = getattr(models, options.choice("model", model, models.__all__))
    own, shared = _keywords(factory), _keywords(sample)
    if unknown := [name for name in settings if name not in own + shared]:
        raise InputError(
            f"Unknown option {unknown[0]!r}.{suggestion(unknown[0], own + shared)} The options for "
            f"model={model!r} are: {', '.join(own + shared)}."
        )
    with single_threaded_blas():
        built = factory(formula, data, **{name: settings[name] for name in own if name in settings})
        return sample(built, **{name: settings[name] for name in shared if name in settings})


def _keywords(function: Any) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
