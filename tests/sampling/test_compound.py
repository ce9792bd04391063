"""The compound sampler, against answers that need no second run of NUTS.

An addition multiplies the posterior by a known factor, so rejecting some of the plain model's draws
gives exact ones. And a custom function that is linear has a twin that a formula can state.
"""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from agreement import ERRORS, assert_same_posterior
from arviz_stats.base import array_stats

import bqr_models as bqr
from bqr_models.models.call import call_of
from bqr_models.sampling.additions import Additions
from bqr_models.sampling.choice import choose_sampler

RUN = {"cores": 1, "progressbar": False, "random_seed": 1}
SLOW = [pytest.mark.slow]
LONG = [pytest.mark.slow, pytest.mark.exhaustive]


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(3)
    x, z, u, noise = rng.standard_normal((4, 120))
    g = np.arange(120) % 12
    # w is far from zero and follows x, so its slope is tied to the intercept and to x's.
    w = 2 + 0.8 * x + 0.6 * u
    y = 1 + 0.3 * x + 0.5 * w + 0.5 * rng.standard_normal(12)[g] + noise
    columns = {"x": x, "z": z, "w": w, "g": g, "y": y, "count": 1 + g % 3}
    return pd.DataFrame(columns | {"floored": np.maximum(y, 1.0), "event": y > 2})


def draws_of(model, **options):
    """Sample without the checks of the data, which are not what is tested here."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bqr.Fit, "warnings", [])
        return bqr.sample(model, **RUN | options).idata.posterior.to_dataset()


def by_rejection(plain, log_factor):
    """Keep each draw with a chance of exp(log_factor), which must not exceed 1."""
    flat = plain.stack(sample=("chain", "draw"))
    chance = np.exp(log_factor(flat).values)
    assert chance.max() <= 1
    kept = np.flatnonzero(np.random.default_rng(0).random(len(chance)) < chance)
    kept = flat.isel(sample=kept).drop_vars(["sample", "chain", "draw"]).rename(sample="draw")
    return kept.expand_dims("chain").transpose("chain", "draw", ...)


def pull_slope(model):
    pm.Potential("pull", -0.5 * (((model["beta"][..., 0] - 0.1) / 0.1) ** 2).sum())


def slope_factor(draws):
    factor = -0.5 * ((draws["beta"].sel(term="x", drop=True) - 0.1) / 0.1) ** 2
    return factor.sum("tau") if "tau" in factor.dims else factor


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + w + z", {"prior": "horseshoe"}),
        pytest.param("y ~ x + w + (1 | g)", {"prior": "lasso", "quantile": 0.75}, marks=SLOW),
        pytest.param("y ~ x + w + s(z)", {"calibrate": True}, marks=LONG),
        pytest.param("y ~ x + w", {"term_priors": {"x": (1, 0.5)}, "weights": "count"}, marks=LONG),
        pytest.param("y ~ x + w", {"model": "lp"}, marks=LONG),
        pytest.param("y ~ x + w", {"model": "max_entropy"}, marks=LONG),
        pytest.param("floored ~ x + w", {"response": bqr.Censored(lower=1)}, marks=LONG),
    ],
)
def test_a_potential_on_a_slope_tilts_the_posterior(rows, formula, options):
    options = dict(options)
    model = getattr(bqr.models, options.pop("model", "ald"))(formula, rows, **options)
    # Censoring moves the slope so far from the potential that few draws are kept.
    plain = draws_of(model, draws=100_000 if "response" in options else 10_000)
    expected = by_rejection(plain, slope_factor)
    with model:
        pull_slope(model)
    found = draws_of(model, draws=2000)
    assert found.attrs["sampler"] == "compound"
    names = ["intercept", "beta", "sigma", *({"sd_g"} & set(found))]
    assert_same_posterior(found, expected, names)
    if "global_scale" in found:  # whose update must see the true slope
        logs = [np.log(each[["global_scale", "local_scale"]]) for each in (found, expected)]
        assert_same_posterior(*logs, ["global_scale", "local_scale"])


@pytest.mark.slow
def test_an_observation_can_bear_on_sigma_and_the_intercept(rows):
    model = bqr.models.ald("y ~ x + w", rows)

    def factor(draws):
        return (
            -0.5 * ((draws["sigma"] - 0.5) / 0.04) ** 2 - 0.5 * (draws["intercept"] - 1) ** 2 / 0.1
        )

    expected = by_rejection(draws_of(model, draws=20_000), factor)
    with model:
        pm.Normal("earlier_sigma", model["sigma"], 0.04, observed=0.5)
        pm.Normal("earlier_intercept", model["intercept"], 0.1**0.5, observed=1.0)
    assert_same_posterior(draws_of(model, draws=2000), expected)


@pytest.mark.slow
def test_a_potential_can_tie_levels_together(rows):
    model = bqr.models.ald("y ~ x + w", rows, quantile=[0.3, 0.7])

    def factor(draws):
        slopes = draws["beta"].sel(term="w", drop=True)
        return -0.5 * ((slopes.isel(tau=0, drop=True) - slopes.isel(tau=1, drop=True)) / 0.1) ** 2

    expected = by_rejection(draws_of(model, draws=10_000), factor)
    with model:
        pm.Potential("alike", -0.5 * ((model["beta"][0, 1] - model["beta"][1, 1]) / 0.1) ** 2)
    assert_same_posterior(draws_of(model, draws=2000), expected)


def line(table):
    return pm.Normal("b", 0.3, 0.3) * table["w"].to_numpy()


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x", {"quantile": 0.75}),
        pytest.param("y ~ x + (1 | g)", {"quantile": [0.25, 0.6]}, marks=LONG),
        pytest.param("y ~ x + z", {"prior": "spike_slab"}, marks=LONG),
        pytest.param("y ~ x + z", {"prior": "normal_jeffreys"}, marks=LONG),
        pytest.param("y ~ x + s(z)", {"weights": "count"}, marks=LONG),
        pytest.param("y ~ x", {"model": "lp"}, marks=LONG),
        pytest.param("y ~ x", {"model": "max_entropy"}, marks=LONG),
        pytest.param("floored ~ x", {"response": bqr.Censored(lower=1)}, marks=LONG),
        pytest.param(
            "floored ~ x + (1 | g)", {"response": bqr.Censored(lower=1, form="latent")}, marks=LONG
        ),
        pytest.param("y ~ x", {"model": "two_piece", "base": "laplace"}, marks=LONG),
        pytest.param(
            "y ~ x",
            {"model": "two_piece", "kind": "inverse_scale", "base": "student_t"},
            marks=LONG,
        ),
        pytest.param("event ~ x", {"response": "binary"}, marks=LONG),
    ],
)
def test_a_custom_line_is_a_slope_of_the_formula(rows, formula, options):
    options = dict(options)
    factory = getattr(bqr.models, options.pop("model", "ald"))
    if "|" in formula or "s(" in formula:
        options["calibrate"] = False
    twin = factory(f"{formula} + w", rows, term_priors={"w": (0.3, 0.3)}, **options)
    expected = draws_of(twin, draws=3000)
    found = draws_of(factory(formula, rows, custom=line, **options), draws=2000, sampler="compound")
    expected["b"] = expected["beta"].sel(term="w", drop=True)
    names = ["b", "intercept", "beta", *({"sigma", "sd_g"} & set(found))]
    assert_same_posterior(found, expected.sel(term=found["term"]), names)


def add_sub_model(model):
    """Add variables with known posteriors, of very different sizes and strongly correlated."""
    with model:
        model.add_coord("arm", ["a", "b"])
        rate = pm.Gamma("rate", 2, 1)
        pm.Poisson("counts", rate, observed=[3, 5, 4])
        first = pm.Normal("first", 1000, 300)
        pm.Normal("second", first * np.array([1e-6, 1]), np.array([1e-5, 10]), dims="arm")
        pm.Deterministic("twice", 2 * rate)
    return model


def assert_sub_model(draws):
    known = [
        (draws["rate"], 14 / 4, np.sqrt(14) / 4),
        (draws["first"], 1000, 300),
        (draws["second"].sel(arm="a"), 1e-3, np.hypot(3e-4, 1e-5)),
        (draws["second"].sel(arm="b") - draws["first"], 0, 10),
    ]
    for found, mean, sd in known:
        values = found.values
        assert array_stats.ess(values, method="bulk") > 0.3 * values.size
        assert abs(values.mean() - mean) < ERRORS * array_stats.mcse(values)
        assert abs(values.std() - sd) < ERRORS * array_stats.mcse(values, method="sd")
    np.testing.assert_allclose(draws["twice"], 2 * draws["rate"])


def test_independent_additions_leave_the_other_draws_as_they_were(rows):
    model = bqr.models.ald("y ~ x + w", rows, quantile=[0.25, 0.75], prior="horseshoe")
    before = bqr.sample(model, **RUN).idata.posterior
    fit = bqr.sample(add_sub_model(model), **RUN)
    assert fit.sampler == "compound"
    for name in before.data_vars:
        xr.testing.assert_equal(fit.idata.posterior[name], before[name])
    assert_sub_model(fit.idata.posterior)
    assert fit.idata.sample_stats["energy"].dims == ("chain", "draw")


def test_a_seed_gives_the_same_draws_however_the_chains_run(rows):
    model, short = (
        bqr.models.ald("y ~ x", rows, custom=line, quantile=0.75),
        {"draws": 50, "tune": 50},
    )
    first = draws_of(model, **short)
    with ThreadPoolExecutor(1) as executor:
        xr.testing.assert_equal(first, draws_of(model, cores=2, executor=executor, **short))
    assert not first.equals(draws_of(model, random_seed=2, **short))


def by_step(model, **options):
    settings = {"draws": 1500, "tune": 500, "chains": 2, "cores": 1, "random_seed": 1} | options
    step = bqr.step_methods(model)
    return pm.sample(
        model=model, step=step, quiet=True, compute_convergence_checks=False, **settings
    )


@pytest.mark.slow
def test_the_step_serves_a_custom_function_and_a_potential(rows):
    with bqr.models.ald("y ~ x + z", rows, custom=line) as model:
        pull_slope(model)
    idata = by_step(model)
    assert_same_posterior(
        idata, draws_of(model, random_seed=2), ["b", "intercept", "beta", "sigma"]
    )
    assert bqr.Fit(model, idata).summary()["r_hat"].max() < 1.02


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_step_serves_independent_additions_in_other_processes(rows):
    model = add_sub_model(bqr.models.ald("y ~ x", rows))
    assert_sub_model(by_step(model, cores=2, mp_ctx="spawn").posterior)


@pytest.mark.slow
def test_divergences_and_poor_mixing_reach_the_user(rows):
    with bqr.models.ald("y ~ x", rows) as model:
        pm.Normal("funnel", 0, pm.LogNormal("neck", 0, 6), shape=3)
    with pytest.warns(bqr.ConvergenceWarning) as caught:
        bqr.sample(model, draws=400, tune=200, **RUN)
    texts = " ".join(str(each.message) for each in caught)
    assert "divergences" in texts
    assert "have not converged" in texts


@pytest.mark.slow
def test_a_density_that_is_nowhere_finite_is_an_error(rows):
    with bqr.models.ald("y ~ x", rows) as model:
        pm.Potential("never", pm.math.log(-model["sigma"]))
    with pytest.raises(bqr.InputError, match="not finite at any starting point"):
        bqr.sample(model, **RUN)


@pytest.mark.parametrize(
    ("read", "held", "holds_sigma"),
    [
        (lambda model: model["beta"][1], [2], False),
        (lambda model: model["beta"][1:][-1] + model["beta"][[0]].sum(), [1, 3], False),
        (lambda model: model["beta"].sum(), [1, 2, 3], False),
        (lambda model: model["intercept"], [0, 1, 2, 3], False),  # the columns are not centred
        (lambda model: model["sigma"], [], True),
    ],
)
def test_only_what_an_addition_reads_leaves_the_compiled_updates(rows, read, held, holds_sigma):
    with bqr.models.ald("y ~ x + w + z", rows, prior="horseshoe") as model:
        pm.Normal("added", read(model))
    additions = Additions(call_of(model))
    assert additions.obstacle is None
    assert additions.roles.held.tolist() == held
    assert additions.roles.holds_sigma == holds_sigma


@pytest.mark.parametrize(
    ("formula", "options", "add", "cause"),
    [
        ("y ~ x", {}, lambda model: pm.Bernoulli("flag", 0.5), "NUTS cannot move 'flag'"),
        ("y ~ x", {"prior": "spike_slab"}, pull_slope, "'included'"),
        ("y ~ x", {"prior": "narrow_spike_slab"}, pull_slope, "under the prior"),
        ("y ~ (1 | g)", {}, lambda model: pm.Normal("near", model["sd_g"]), "'sd_g'"),
        ("y ~ x", {"model": "joint"}, pull_slope, "'beta'"),
        ("y ~ x", {"model": "lp"}, lambda model: pm.Normal("near", model["sigma"]), "'sigma'"),
    ],
)
def test_what_the_compound_sampler_cannot_take_goes_to_nuts(rows, formula, options, add, cause):
    options = dict(options)
    with getattr(bqr.models, options.pop("model", "ald"))(formula, rows, **options) as model:
        add(model)
    assert choose_sampler(call_of(model), "auto").name == "nuts"
    for attempt in (lambda: bqr.step_methods(model), lambda: bqr.sample(model, sampler="compound")):
        with pytest.raises(bqr.InputError, match=cause):
            attempt()


def test_a_value_for_each_row_goes_to_the_compound_sampler(rows):
    def latent(table):
        true = pm.Normal("true", shape=len(table))
        pm.Normal("measured", true, 0.5, observed=table["w"].to_numpy())
        return pm.Normal("slope") * true

    call = call_of(bqr.models.ald("y ~ x", rows, custom=latent))
    assert choose_sampler(call, "auto").name == "compound"


def test_a_sampler_that_does_not_apply_is_refused(rows):
    with pytest.raises(bqr.InputError, match="custom function, or with variables"):
        bqr.fit("y ~ x", rows, sampler="compound")
    with pytest.raises(bqr.InputError, match="not independent"):
        bqr.fit("y ~ x", rows, custom=line, sampler="screened")


CURVE = """
import numpy as np, pymc as pm, bqr_models as bqr

def curve(rows):
    top, half, dose = pm.HalfNormal("top", 3), pm.HalfNormal("half", 1), rows["dose"].to_numpy()
    return top * dose / (half + dose)

dose, x, noise = np.random.default_rng(0).uniform(0, 3, (3, 200))
rows = {"dose": dose, "x": x, "y": x + 2 * dose / (1 + dose) + noise / 3}
run = {"draws": 200, "tune": 200, "chains": 1, "random_seed": 1, "progressbar": False}
print(bqr.fit("y ~ x", rows, custom=curve, **run).idata["posterior"]["top"].values.tolist())
"""


@pytest.mark.slow
def test_a_seed_gives_the_same_draws_whether_pytensor_compiles_or_loads(tmp_path):
    environment = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path}"}
    compiled, loaded = (
        subprocess.run(
            [sys.executable, "-c", CURVE], env=environment, capture_output=True, check=True
        ).stdout
        for _ in range(2)
    )
    assert compiled.count(b",") == 199
    assert compiled == loaded
