"""Running chains: seeds, interruption, progress and convergence warnings."""

import _thread
import os
import subprocess
import sys
import threading

import numpy as np
import pytest
import xarray as xr
from threadpoolctl import threadpool_info, threadpool_limits

import bqr_models as bqr
from bqr_models import progress
from bqr_models.inference.cautions.review import data_cautions
from bqr_models.kernels.joint.spline import MIDDLE
from bqr_models.kernels.plumbing.chain import Chain
from bqr_models.models.call import call_of
from bqr_models.results.base import analysis_of
from bqr_models.sampling import chains, posterior
from bqr_models.sampling.blas import single_threaded_blas


@pytest.mark.parametrize("sampler", ["gibbs", "screened"])
def test_a_seed_gives_the_same_draws_whatever_the_cores(engel, sampler):
    model = bqr.models.ald("foodexp ~ income", engel, quantile=[0.25, 0.75])
    one, two, many, reseeded = (
        bqr.sample(model, sampler=sampler, cores=cores, random_seed=seed)
        for cores, seed in [(1, 1), (2, 1), (50, 1), (1, 2)]
    )
    assert one.sampler == sampler
    xr.testing.assert_equal(one.idata.posterior, two.idata.posterior)
    xr.testing.assert_equal(one.idata.posterior, many.idata.posterior)
    first = np.array([each.idata.posterior["sigma"][:, 0] for each in (one, reseeded)])
    assert len(np.unique(first)) == first.size


@pytest.mark.parametrize("level", [0.05, 0.5, 0.95])
def test_boston_converges_by_default_without_a_warning(level):
    result = bqr.fit("medv ~ .", bqr.load_dataset("boston"), quantile=level, random_seed=1)
    assert result.summary()["r_hat"].max() < 1.01
    assert result.warnings == []


def press_ctrl_c(monkeypatch, when):
    advance, pressed = chains._Task.advance, []

    def advance_and_press(task):
        advance(task)
        if when(task.position) and not pressed:
            pressed.append(_thread.interrupt_main())

    monkeypatch.setattr(chains._Task, "advance", advance_and_press)
    monkeypatch.setattr(chains, "_WATCH_SECONDS", 0.01)


def test_ctrl_c_keeps_the_draws_made_so_far(engel, monkeypatch):
    model = bqr.models.ald("foodexp ~ income", engel)
    settings = {"chains": 2, "cores": 1, "sampler": "gibbs", "random_seed": 1}
    whole = bqr.sample(model, draws=2000, **settings).idata.posterior
    press_ctrl_c(monkeypatch, lambda position: position > 30_000)
    with pytest.warns(bqr.ConvergenceWarning, match="interrupted.* of 5,000,000 draws"):
        kept = bqr.sample(model, draws=5_000_000, **settings).idata.posterior
    assert 2000 < kept.sizes["draw"] < 5_000_000
    xr.testing.assert_equal(kept.isel(draw=slice(2000)), whole)
    assert (kept["sigma"] > 20).all()


def test_ctrl_c_in_the_warm_up_has_nothing_to_keep(engel, monkeypatch):
    press_ctrl_c(monkeypatch, lambda position: True)
    with pytest.raises(KeyboardInterrupt):
        bqr.fit("foodexp ~ income", engel, tune=10_000_000, cores=1)


def test_ctrl_c_while_a_chain_compiles_does_not_hold_up_the_exit():
    script = """
import _thread, signal, threading
from bqr_models.sampling.chains import run_chains
signal.signal(signal.SIGINT, signal.default_int_handler)
def compile_for_ever():
    _thread.interrupt_main()
    threading.Event().wait()
run_chains([compile_for_ever], width=1, draws=1, tune=1, cores=1, progressbar=False)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=120)
    assert done.stderr.splitlines()[-1] == b"KeyboardInterrupt"


def test_an_error_in_one_chain_stops_the_others():
    def broken():
        raise FloatingPointError

    starts = [lambda: Chain(lambda out, tuning: None, slice(0)), broken]
    with pytest.raises(FloatingPointError):
        chains.run_chains(starts, width=1, draws=1, tune=10**15, cores=2, progressbar=False)


@pytest.mark.parametrize(("terminal", "wanted"), [(True, True), (True, False), (False, True)])
def test_progress_shows_only_on_a_terminal(engel, monkeypatch, capsys, terminal, wanted):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.0)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("TTY_COMPATIBLE", str(int(terminal)))
    bqr.fit("foodexp ~ income", engel, tune=10_000, cores=1, progressbar=wanted, random_seed=1)
    out, err = capsys.readouterr()
    assert out == ""
    if terminal and wanted:
        assert "%" in err
    else:
        assert err == ""


def test_ctrl_c_as_a_stage_begins_leaves_no_progress_line(monkeypatch):
    started, start = [], threading.Thread.start

    def interrupted(thread):
        start(thread)
        started.append(thread)
        raise KeyboardInterrupt

    monkeypatch.setattr(threading.Thread, "start", interrupted)
    with pytest.raises(KeyboardInterrupt), progress.stage("Waiting"):
        pass
    assert [thread.is_alive() for thread in started] == [False]


def test_blas_gets_its_threads_back():
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before = threads()
        with single_threaded_blas():
            with single_threaded_blas():
                pass
            assert threads() == {1}
        assert threads() == before


def test_a_short_run_is_warned_of(engel):
    with pytest.warns(bqr.ConvergenceWarning, match="effective sample size is .* Raise `draws`"):
        result = bqr.fit("foodexp ~ income", engel, draws=30, random_seed=1)
    assert "Warning: The chains have not converged" in repr(result)
    with pytest.warns(bqr.ConvergenceWarning, match="too few draws"):
        assert "income" in repr(bqr.fit("foodexp ~ income", engel, draws=1, chains=1, tune=0))


def shift_one_chain(draws):
    draws[0] += 0.6 * draws.std()


def widen_one_chain(draws):
    draws[0] += draws[0] - draws.mean()


def drift(draws):
    draws += np.linspace(0, 1.2, draws.shape[1]) * draws.std()


def stick(draws):
    draws[:] = np.repeat(draws[:, ::20], 20, axis=1)


def freeze(draws):
    draws[:] = 0.25


def overflow(draws):
    draws[0, 0] = np.inf


@pytest.mark.parametrize(
    "spoil", [shift_one_chain, widen_one_chain, drift, stick, freeze, overflow]
)
def test_one_bad_coefficient_among_many_is_found(spoil):
    healthy = bqr.fit("wgt ~ .", bqr.load_dataset("body"), random_seed=1)
    idata = healthy.idata.copy(deep=True)
    spoil(idata.posterior["beta"].sel(term="age").values)
    *others, warning = bqr.Fit(healthy.model, idata).warnings
    assert all("off its level" in str(each) for each in others)  # as a wrong slope leaves it
    assert isinstance(warning, bqr.ConvergenceWarning)
    assert ("not finite" if spoil is overflow else "'age'") in str(warning)


def freeze_one_chain(draws):
    draws[0] = np.median(draws)


def strand_one_chain(draws):
    draws[0] = np.random.default_rng(0).choice(np.sort(draws, axis=None)[-200:], draws.shape[1])


@pytest.mark.parametrize(
    ("model", "options", "names"),
    [
        ("ald", {}, ["sigma"]),
        ("lp", {}, ["sigma", "power"]),
        ("max_entropy", {}, ["quantile_level"]),
        ("two_piece", {}, ["gamma"]),
        ("composite_lp", {"quantiles": 3}, ["sigma", "power", "weight", "component_intercept"]),
    ],
)
def test_a_stuck_chain_in_any_reported_parameter_is_found(table, model, options, names):
    healthy = bqr.fit("y ~ x + g", table[:120], model=model, random_seed=1, **options)
    for name in names:
        for spoil in [freeze_one_chain, strand_one_chain, freeze]:
            idata = healthy.idata.copy(deep=True)
            spoil(np.atleast_3d(idata.posterior[name].values)[..., 0])
            found = bqr.Fit(healthy.model, idata).warnings
            (warning,) = [each for each in found if isinstance(each, bqr.ConvergenceWarning)]
            assert f"'{name}" in str(warning)


@pytest.mark.parametrize(("stray", "blamed"), [(1, False), (4, True)])
def test_the_data_are_not_blamed_for_a_stray_chain(table, stray, blamed):
    table["y"] = table["y"].clip(0)
    healthy = bqr.fit("y ~ x + g", table, response=bqr.Censored(lower=0), random_seed=1)
    idata = healthy.idata.copy(deep=True)
    idata.posterior["intercept"].values[:stray] -= 100 * np.arange(1, stray + 1)[:, None]
    cautions = data_cautions(analysis_of(bqr.Fit(healthy.model, idata)).posteriors)
    assert any("the data say little" in caution for caution in cautions) == blamed


@pytest.mark.parametrize("lower_tail_differs", [False, True])
def test_a_joint_fit_is_redrawn_if_only_an_outer_level_misses(engel, lower_tail_differs):
    regression = call_of(bqr.models.joint("foodexp ~ 1", engel)).regression
    layout = regression.samplers("gibbs")[0].layout
    recorded = 0.1 * np.random.default_rng(1).standard_normal((4, 1000, layout.width))
    running = [Chain(lambda out, tuning: out.fill(0.5), slice(0)) for _ in range(4)]
    starts = [lambda chain=chain: chain for chain in running]
    layout.split(recorded)["shape"][:] = 0.0  # logistic errors, whose 0.1 quantile is -2.2
    first = posterior._read(regression, layout, starts, recorded)
    if lower_tail_differs:  # in one chain, by 0.6 of the intercept's sd
        first.variables["knot_scale"][0, :, :MIDDLE] *= 1.03
    run = {"draws": 1000, "tune": 1000, "cores": 1, "progressbar": False}
    again = posterior._redraw(regression, layout, starts, first, run)
    assert (again is not None) == lower_tail_differs


@pytest.mark.parametrize(("gap", "redrawn"), [(0.0, False), (0.6, True), (3.0, False)])
def test_only_chains_that_nearly_agree_are_redrawn(engel, gap, redrawn):
    def count_sweeps(out, tuning):
        out[:] = np.nan if tuning else 1.0 + np.arange(len(out))[:, None] % 2

    regression = call_of(bqr.models.ald("foodexp ~ income", engel)).regression
    layout = regression.samplers("gibbs")[0].layout
    recorded = np.random.default_rng(1).standard_normal((4, 1000, layout.width))
    layout.split(recorded)["coefficients"][0, :, 1] += gap  # R-hat is about 1, 1.035 or 1.5
    running = [Chain(count_sweeps, slice(0)) for _ in range(4)]
    starts = [lambda chain=chain: chain for chain in running]
    first = posterior._read(regression, layout, starts, recorded)
    run = {"draws": 1000, "tune": 1000, "cores": 1, "progressbar": False}
    again = posterior._redraw(regression, layout, starts, first, run)
    assert [chain.sweeps for chain in running] == [1 + redrawn] * 4
    assert (again is not None) == redrawn
    if redrawn:
        assert again.sweeps == [2] * 4
        np.testing.assert_array_equal(again.variables["sigma"], 2.0 * regression.data.scale)


@pytest.mark.parametrize("model", ["ald", "lp"])
def test_a_hamiltonian_sweep_reports_its_diagnostics(engel, model):
    fit = bqr.fit("foodexp ~ income", engel, model=model, quantile=[0.3, 0.6], random_seed=1)
    statistics = fit.idata["sample_stats"]
    assert statistics["diverging"].dims == ("chain", "draw", "tau")
    assert statistics["diverging"].dtype == bool
    assert 0.6 < statistics["acceptance_rate"].mean() < 1  # warm-up aims at 0.8 or better
    assert (statistics["step_size"].std("draw") < 1e-12).all()
    assert (statistics["n_steps"] >= 1).all()


def test_a_redrawn_level_goes_on_from_where_it_stopped(engel, monkeypatch):
    model = bqr.models.ald("foodexp ~ income", engel, quantile=[0.25, 0.75])
    verdicts = iter([False, False, False, True])
    monkeypatch.setattr(posterior, "nearly_agree", lambda draws: next(verdicts))
    whole, redrawn = (
        bqr.sample(model, draws=draws, random_seed=1).idata.posterior for draws in (3000, 1000)
    )
    sweeps = whole.attrs["sweeps_per_draw"]
    assert redrawn.attrs["sweeps_per_draw"] == sweeps[:4] + [2 * each for each in sweeps[4:]]
    np.testing.assert_array_equal(redrawn["sigma"][..., 0], whole["sigma"][:, :1000, 0])
    np.testing.assert_array_equal(redrawn["sigma"][..., 1], whole["sigma"][:, 1001::2, 1])


@pytest.mark.parametrize("sampler", ["auto", "nuts"])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chains": 10**6}, "1,000,000 chains are past the limit"),
        ({"chains": 10**30, "draws": 1, "tune": 0}, "Lower `chains`"),
        ({"chains": 2000, "quantile": np.arange(1, 10) / 10}, "at each of 9 levels"),
        ({"tune": 10**9}, "Lower `tune`"),
        ({"draws": 10**9}, "Lower `draws`"),
    ],
)
def test_a_huge_run_is_refused_before_it_starts(engel, monkeypatch, sampler, options, message):
    monkeypatch.setattr(posterior, "generator", lambda seed: pytest.fail("The run started."))
    with pytest.raises(bqr.InputError, match=message):
        bqr.fit("foodexp ~ income", engel, sampler=sampler, **options)


def test_divergences_are_counted(engel):
    result = bqr.fit("foodexp ~ income", engel, random_seed=1)
    diverging = np.arange(4000).reshape(4, 1000) < 3
    result.idata["sample_stats"] = xr.Dataset({"diverging": (("chain", "draw"), diverging)})
    assert "3 divergences" in str(*result.warnings)


@pytest.mark.slow
def test_a_seed_gives_the_same_draws_in_the_process_that_compiles(tmp_path):
    call = "bqr.fit('foodexp ~ income', bqr.load_dataset('engel'), random_seed=1)"
    script = f"import bqr_models as bqr; print({call}.idata.posterior['sigma'].values[0, -1])"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    compiling, cached = (
        subprocess.check_output([sys.executable, "-c", script], env=environment) for _ in range(2)
    )
    assert float(compiling) == float(cached)
