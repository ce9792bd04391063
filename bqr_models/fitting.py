"""The calls that produce a `Fit`."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np

from bqr_models import models, progress
from bqr_models.errors import DataWarning, InputError, warn
from bqr_models.inference.cautions.review import foreseen
from bqr_models.inputs import options
from bqr_models.io.saved import netcdf
from bqr_models.lazy import pm
from bqr_models.models.call import Call, call_of
from bqr_models.models.recipe import recipe_of
from bqr_models.results.base import analysis_of
from bqr_models.results.fit import Fit
from bqr_models.sampling.blas import single_threaded_blas
from bqr_models.sampling.executors import Jobs
from bqr_models.sampling.posterior import generator, start_posterior
from bqr_models.terms.custom import Piece
from bqr_models.terms.tracing import RowFunction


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
    executor: Any = None,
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
    sampler : {"auto", "gibbs", "screened", "grouped", "compound", "nuts"}
        All are exact. "auto" takes the one measured to be fastest for such a model. "compound"
        is for a model with a custom function or other additions: NUTS moves those and whatever
        they depend on, and the compiled updates move the rest.
    random_seed : int or Generator, optional
    progressbar : bool
        Whether a run of over a second shows its progress, and any compiling is announced.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where the sampling runs, with a task for each quantile level (for NUTS or the compound
        sampler, one for all). It never changes the draws. Each task uses one core unless `cores`
        says otherwise.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import bqr_models as bqr
    >>> model = bqr.models.ald("foodexp ~ income", bqr.load_dataset("engel"))
    >>> print(round(bqr.sample(model, random_seed=1).coef["income"], 1))
    0.6
    """
    run: dict[str, Any] = {"draws": draws, "tune": tune, "chains": chains, "cores": cores}
    run |= {"sampler": sampler, "random_seed": random_seed, "progressbar": progressbar}
    early = [caution.text for caution in foreseen(call_of(model).regression)]
    for text in early:
        warn(text, DataWarning)
    with progress.showing(progressbar):
        with Jobs(executor) as jobs:
            finish = start_posterior(call_of(model), jobs, **run)
            with nullcontext() if jobs.local else progress.stage("Sampling"):
                idata = finish()
        with progress.stage("Checking the fit"):
            result = Fit(model, idata)
            doubts = result.warnings
    for warning in doubts:
        if str(warning) not in early:
            warn(str(warning), type(warning))
    return result


def fit(formula: str, data: Any, *, model: str = "ald", **settings: Any) -> Fit:
    """Build a model and sample it.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x + C(g)"`` or ``"y ~ ."``. It may name your own variables and functions.
    data : DataFrame
        Or a Polars or Arrow table, or a dict of arrays. For "ald" it may be a Dask DataFrame,
        which is never collected.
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
    factory, own, run = split_settings(model, settings)
    with single_threaded_blas(), progress.showing(run.get("progressbar", True)):
        with progress.stage("Building the model"):
            call = Call.of(factory, formula, data, **own)
        return sample(call, **run)


def fit_many(
    formula: str,
    datasets: Iterable[Any],
    *,
    model: str = "ald",
    executor: Any = None,
    random_seed: int | np.random.Generator | None = None,
    **settings: Any,
) -> list[Fit]:
    """Fit one model to each of several tables, such as the replications of a study.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x + C(g)"``. It may have group terms and smooths.
    model : str
        The name of a factory in `bqr_models.models`.
    **settings : dict
        That factory's options, and those of `bqr_models.sample`.
    datasets : iterable of DataFrame
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where the sampling runs. It never changes the draws.
    random_seed : int or Generator, optional
        Of n tables, table i is fitted with ``np.random.default_rng(random_seed).spawn(n)[i]``.

    Returns
    -------
    list of Fit
        In the tables' order. One warning counts the doubtful fits, and `Fit.warnings` has each
        one's own.

    Examples
    --------
    >>> import bqr_models as bqr
    >>> engel = bqr.load_dataset("engel")
    >>> fits = bqr.fit_many("foodexp ~ income", [engel[:120], engel[120:]], random_seed=1)
    >>> [each.nobs for each in fits]
    [120, 115]
    """
    factory, own, run = split_settings(model, settings)
    single = isinstance(datasets, Mapping | str) or hasattr(datasets, "columns")
    if single or not isinstance(datasets, Iterable):
        raise InputError(f"datasets must be a list of tables, not {type(datasets).__name__}.")

    def built() -> Iterator[Call]:
        for position, data in enumerate(datasets):
            with blaming(f"datasets[{position}]"):
                yield Call.of(factory, formula, data, **own)

    fits, doubts = [], {}
    with (
        single_threaded_blas(),
        Jobs(executor) as jobs,
        progress.showing(run.get("progressbar", True)),
        progress.stage("Fitting", len(datasets) if isinstance(datasets, Sized) else None) as stage,
    ):
        for position, each in enumerate(sample_each(built(), jobs, generator(random_seed), run)):
            fits.append(each)
            doubts[f"datasets[{position}]"] = each.warnings
            stage.done += 1
    warn_of_several(doubts)
    return fits


def load(
    path: str | os.PathLike[str], *, trust_formula: bool = False, custom: RowFunction | None = None
) -> Fit:
    """Open a file that `Fit.save` wrote, in this release or an earlier one.

    Parameters
    ----------
    path : str or Path
    trust_formula : bool
        A formula is Python code. By default it may use only operators, formulaic's transforms and
        NumPy's mathematical functions. True evaluates any formula: use it only for a file whose
        author you would let run a program.
    custom : callable, optional
        The function that was fitted as ``custom``, since no file holds code. Without it, the fit
        has all its tables and criteria, but cannot predict new rows.

    Returns
    -------
    Fit

    Raises
    ------
    InputError
        If the file is missing, damaged, of another kind or of a newer format.
    """
    Piece.of(custom)  # refuses what is not a function
    loaded = Fit(*netcdf.read(path, options.flag("trust_formula", trust_formula), custom))
    for posterior in analysis_of(loaded).sampled:
        posterior.regression.predictor.verify(posterior.draws)
    return loaded


def split_settings(
    model: str, settings: Mapping[str, Any]
) -> tuple[Callable[..., pm.Model], dict[str, Any], dict[str, Any]]:
    """Return the named factory, its options, and those of `sample`."""
    factory = getattr(models, options.choice("model", model, models.__all__))
    own, shared = _keywords(factory), _keywords(sample)
    recipe_of(factory).require_known(settings, shared)
    return (
        factory,
        {name: settings[name] for name in own if name in settings},
        {name: settings[name] for name in shared if name in settings},
    )


def sample_each(
    built: Iterable[Call], jobs: Jobs, rng: np.random.Generator, run: Mapping[str, Any]
) -> Iterator[Fit]:
    """Yield each model's fit, without its warnings.

    Calls are made here and only sampled by the workers, so that errors and warnings about the
    data reach the user.
    """
    run = {**(sample.__kwdefaults__ or {}), **run}
    del run["executor"], run["random_seed"]
    if not isinstance(rng.bit_generator.seed_seq, np.random.SeedSequence):  # a RandomState's
        rng = np.random.default_rng(rng.integers(2**63))
    started = ((m, start_posterior(m, jobs, random_seed=rng.spawn(1)[0], **run)) for m in built)
    for model, finish in jobs.in_order(started):
        idata = finish()
        if idata["posterior"].sizes["draw"] < run["draws"]:
            raise KeyboardInterrupt  # Ctrl-C is meant for all the fits, not only for this one
        yield Fit(model, idata)


@contextmanager
def blaming(source: str) -> Iterator[None]:
    """Say which of several tables an `InputError` is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"In {source}: {error}") from error


def warn_of_several(found: Mapping[str, list[Warning]]) -> None:
    """Give one warning of each kind for several fits, with the first as the example."""
    by_kind: dict[type[Warning], dict[str, Warning]] = {}
    for name, warnings in found.items():
        for warning in warnings:
            by_kind.setdefault(type(warning), {}).setdefault(name, warning)
    for kind, doubtful in by_kind.items():
        name, first = next(iter(doubtful.items()))
        warn(f"{len(doubtful):,} of {len(found):,} fits are doubtful. In {name}: {first}", kind)


def _keywords(function: Any) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
