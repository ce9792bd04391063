"""Drawing a model's posterior into an ArviZ tree."""

from __future__ import annotations

import contextlib
import functools
import itertools
import logging
import math
import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from importlib.metadata import version
from typing import Any

import cloudpickle
import numpy as np
import xarray as xr

from bqr_models import progress
from bqr_models.errors import ConvergenceWarning, InputError, warn
from bqr_models.inputs import options
from bqr_models.kernels.plumbing.chain import MOST_SWEEPS, Chain
from bqr_models.kernels.plumbing.layout import Layout
from bqr_models.lazy import pm
from bqr_models.models.call import Call
from bqr_models.models.regression import Regression
from bqr_models.sampling.blas import single_threaded_blas
from bqr_models.sampling.chains import require_room, run_chains
from bqr_models.sampling.choice import Choice, choose_sampler
from bqr_models.sampling.executors import Jobs
from bqr_models.sampling.mixing import FEWEST_TO_REDRAW, nearly_agree, shortfall
from bqr_models.sampling.threads import available_cores
from bqr_models.sampling.tree import Sampled, build_tree

_VERSION = version("bqr-models")

type _Starts = Sequence[Callable[[], Chain]]

# These are fixed, so that the draws do not depend on which levels are reported.
_OUTER_LEVELS = 0.1, 0.9


def start_posterior(
    call: Call,
    jobs: Jobs,
    *,
    draws: int,
    tune: int,
    chains: int,
    cores: int | None,
    sampler: str,
    random_seed: Any,
    progressbar: bool,
) -> Callable[[], xr.DataTree]:
    """Check the options and hand out the work. Return the function that collects the draws."""
    if cores is None:  # an executor's workers already share the cores
        cores = available_cores() if jobs.local else 1
    run = {
        "draws": options.count("draws", draws, 1),
        "tune": options.count("tune", tune, 0),
        "chains": options.count("chains", chains, 1),
        "cores": options.count("cores", cores, 1),
        "progressbar": bool(progressbar) and jobs.local,
    }
    sizes = {name: run[name] for name in ("chains", "draws", "tune")}
    regression = call.regression
    coords, variables = regression.coords(), regression.variables()
    count = sum(math.prod(len(coords[dim]) for dim in dims) for dims in variables.values())
    levels = len(regression.separate())
    # A custom function's value is kept for each row.
    by_row = len(regression.predictor.user_variables.parts) * len(regression.data.observed)
    require_room(levels=levels, width=count // levels + by_row, **sizes)
    rng, choice = generator(random_seed), choose_sampler(call, sampler)
    began = time.perf_counter()
    if choice.name == "nuts":
        # A PyMC model holds local functions, which a process pool's pickle cannot write.
        sent = call.model if jobs.local else cloudpickle.dumps(call.model)
        collect = jobs.submit(functools.partial(_nuts, sent, rng, **run))
    elif choice.additions:
        collect = _start_compound(call, jobs, choice, rng, **run)
    else:
        results = _start_compiled(call, jobs, choice.kernel, rng, **run)

        def collect() -> xr.DataTree:
            return build_tree(call, results())

    def finish() -> xr.DataTree:
        idata = collect()
        idata["posterior"].attrs.update(
            sampler=choice.name,
            tuning_steps=run["tune"],
            sampling_time=time.perf_counter() - began,
            bqr_models_version=_VERSION,
        )
        if fitted := regression.likelihood.levels:
            idata["posterior"].attrs["quantile"] = list(fitted)
        if (kept := idata["posterior"].sizes["draw"]) < draws:
            warn(
                f"Sampling was interrupted. Each chain keeps {kept:,} of {draws:,} draws.",
                ConvergenceWarning,
            )
        return idata

    return finish


def _start_compiled(
    call: Call, jobs: Jobs, sampler: str, rng: np.random.Generator, *, chains: int, **run: Any
) -> Callable[[], list[Sampled]]:
    parts = call.regression.separate()
    seeds = rng.integers(2**63, size=(len(parts), chains))
    shares = [(call.regression, seeds)] if jobs.local else zip(parts, seeds[:, None], strict=True)
    results = [
        jobs.submit(functools.partial(_run_kernels, part, sampler, own, **run))
        for part, own in shares
    ]
    return lambda: [each for result in results for each in result()]


def _start_compound(
    call: Call, jobs: Jobs, choice: Choice, rng: np.random.Generator, *, chains: int, **run: Any
) -> Callable[[], xr.DataTree]:
    from bqr_models.sampling.compound import run_compound

    apart = None
    if choice.additions and choice.additions.are_apart:
        apart = _start_compiled(call, jobs, choice.kernel, rng, chains=chains, **run)
    sent: Any = choice.additions if jobs.local else cloudpickle.dumps(choice.additions)
    seeds = rng.integers(2**63, size=chains)
    result = jobs.submit(functools.partial(run_compound, sent, seeds, **run))

    def collect() -> xr.DataTree:
        levels, added = result()
        return build_tree(call, apart() if apart else levels, added)

    return collect


def _run_kernels(regression: Regression, name: str, seeds: np.ndarray, **run: Any) -> list[Sampled]:
    with single_threaded_blas(), progress.showing(run["progressbar"]):
        with progress.stage("Preparing the sampler"):
            samplers = regression.samplers(name)
        starts = [
            [functools.cache(functools.partial(start, np.random.default_rng(seed))) for seed in own]
            for (_, start), own in zip(samplers, seeds, strict=True)
        ]
        layout = samplers[0].layout
        run["single"] = layout.is_single
        recorded = run_chains(list(itertools.chain(*starts)), width=layout.width, **run)
        finished = recorded.shape[1] == run["draws"] >= FEWEST_TO_REDRAW and seeds.shape[1] > 1
        read = functools.partial(_read, regression, layout)
        results = list(map(read, starts, np.split(recorded, len(starts))))
        del recorded  # to make room for any second run
        if not finished:
            return results
        return [
            _redraw(regression, layout, own, first, run) or first
            for own, first in zip(starts, results, strict=True)
        ]


def _read(regression: Regression, layout: Layout, starts: _Starts, values: np.ndarray) -> Sampled:
    sweeps = [start().sweeps for start in starts]
    return Sampled(regression.unpack(layout.split(values)), layout.statistics(values), sweeps)


def _redraw(
    regression: Regression, layout: Layout, starts: _Starts, first: Sampled, run: dict[str, Any]
) -> Sampled | None:
    """Where the draws show that the warm-up chose too little thinning, go on once with more."""
    variables = {**first.variables, **regression.likelihood.derived(first.variables)}
    precision = np.float32 if layout.is_single else np.float64
    judged = [variables, *regression.draws_at(variables, _OUTER_LEVELS)]
    is_near = any(nearly_agree(regression.predictor.reported(x, precision)) for x in judged)
    factor = 2 if is_near else 1
    if regression.likelihood.switches_labels:
        needed = shortfall(np.moveaxis(variables["weight"], 2, 0))
        factor = max(factor, min(needed, MOST_SWEEPS // round(np.mean(first.sweeps))))
    if factor == 1:
        return None
    for start in starts:
        start().sweeps *= factor
    with contextlib.suppress(KeyboardInterrupt):  # the first draws then stand
        again = run_chains(starts, width=layout.width, **{**run, "tune": 0})
        if again.shape[1] == run["draws"]:
            return _read(regression, layout, starts, again)
    return None


def _nuts(sent: pm.Model | bytes, rng: np.random.Generator, **run: Any) -> xr.DataTree:
    model = pickle.loads(sent) if isinstance(sent, bytes) else sent
    run["progressbar"] &= not progress.under_way()
    quiet = not run["progressbar"]
    with _without_pymc_notes():
        idata = pm.sample(
            model=model, random_seed=rng, quiet=quiet, compute_convergence_checks=False, **run
        )
    # After Ctrl-C, nutpie pads the chains that were behind with NaN.
    drawn = idata["posterior"][model.free_RVs[0].name].notnull()
    complete = int(drawn.all([dim for dim in drawn.dims if dim != "draw"]).sum())
    if not complete:
        raise KeyboardInterrupt
    return idata.isel(draw=slice(complete))


@contextlib.contextmanager
def _without_pymc_notes() -> Iterator[None]:
    """Keep PyMC from naming its sampler, which a notebook would show like a warning."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(max(level, logging.WARNING))
    try:
        yield
    finally:
        logger.setLevel(level)


def generator(random_seed: Any) -> np.random.Generator:
    """Return the generator that the option ``random_seed`` stands for."""
    try:
        return np.random.default_rng(random_seed)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"random_seed must be a whole number of at least 0 or a NumPy generator, not "
            f"{random_seed!r}."
        ) from error
