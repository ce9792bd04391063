"""The sampler for one effect in each group."""

import functools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from agreement import assert_same_posterior
from calibration import INFORMATIVE, draw_declared, find_faults, run_kernel, small_table

import bqr_models as bqr
from bqr_models import priors
from bqr_models.errors import InputError
from bqr_models.inputs.formulas import factor_coding
from bqr_models.kernels.grouped import pieces, sweep
from bqr_models.kernels.plumbing.chain import NearChain
from bqr_models.kernels.plumbing.rows import Index
from bqr_models.models.call import call_of
from bqr_models.models.pilot import Pilot
from bqr_models.models.row_scores import row_scores
from bqr_models.sampling.choice import choose_sampler
from bqr_models.terms.group import GroupEffects

QUIET = {"cores": 1, "progressbar": False, "random_seed": 1}


def unequal_groups(rows=2000, groups=60):
    """Return groups that have from one row to several hundred, of which the first is small."""
    rng, sizes = np.random.default_rng(0), 1 / np.arange(groups, 0, -1) ** 1.2
    g = np.append(np.arange(groups), rng.choice(groups, rows - groups, p=sizes / sizes.sum()))
    x, (z, effects) = rng.standard_normal(rows), rng.standard_normal((2, groups))
    y = x + (z + effects)[g] + rng.standard_t(4, rows)
    columns = {"y": y, "x": x, "z": z[g], "g": g, "h": np.arange(rows) % 12}
    return pd.DataFrame(columns | {"w": rng.integers(1, 4, rows)})


def test_the_pieces_give_each_groups_exact_loss():
    rng, level, codes = np.random.default_rng(0), 0.8, unequal_groups()["g"].to_numpy() - 1
    codes[codes == 7] = -1  # which leaves a level with no rows
    (values, excess), weights = rng.standard_normal((2, 2000)), rng.integers(0, 3, 2000) * 0.7
    arranged = pieces.arrange(Index(codes, values[None], 59), weights)
    fit, steps = pieces.new_fit(arranged, level, weights * excess), rng.standard_normal((2, 59))

    def losses(step):
        residual = -excess - np.where(codes >= 0, values * step[codes], 0)
        return np.bincount(codes + 1, weights * residual * (level - (residual < 0)))

    before, rises = losses(np.zeros(59)), np.empty((2, 59))
    pieces.rises_by_group(arranged, fit, steps, rises)
    np.testing.assert_allclose(rises, [(losses(x) - before)[1:] for x in steps], atol=1e-10)
    assert pieces.whole_rise(arranged, fit, steps[1]) == pytest.approx(rises[1].sum())
    pieces.take_steps(arranged, fit, steps[0], np.zeros(59))
    assert pieces.check_loss(fit) == pytest.approx(losses(steps[0]).sum())


def test_one_large_group_leaves_few_slots_empty():
    codes = np.append(np.arange(1000), np.zeros(50_000, int))
    arranged = pieces.arrange(Index(codes, np.ones((1, len(codes))), 1000), np.ones(len(codes)))
    assert len(arranged.values) < 1.05 * len(codes)


#: name: (the terms, the prior)
CALIBRATED = {
    "intercepts": ("x0 + between + (1 | a)", priors.Lasso(3.0, 1.0)),
    "factor": ("x0 + a + x1", priors.Normal(0.7)),
    "slopes": ("x0 + (0 + x1 | a)", priors.Normal(0.7)),
    "factor alone": ("0 + a + x0", priors.Normal(0.7)),
    "adaptive lasso": ("x0 + x1 + (1 | a)", priors.AdaptiveLasso(2.0, 0.5)),
    "hierarchical lasso": ("x0 + a + x1", priors.HierarchicalLasso((9.0, 3.0), (3.0, 4.0))),
    "elastic net": ("x0 + x1 + (1 | a)", priors.ElasticNet((1.0, 1.0), (2.0, 2.0))),
    "group lasso": ("x0 + x1 + x2 + (1 | a)", priors.GroupLasso([["x0", "x2"]], 3.0, 1.0)),
}
SLOW, EXHAUSTIVE = [pytest.mark.slow], [pytest.mark.slow, pytest.mark.exhaustive]


def small_model(name, monkeypatch, rows=24):
    monkeypatch.setattr(factor_coding, "_is_large", lambda *_: True)
    monkeypatch.setattr(factor_coding, "MOST_LEVELS", 4)
    (terms, prior), a = CALIBRATED[name], np.sqrt(np.arange(rows) * 30 / rows).astype(int)
    table = small_table(rows, 3).assign(a=[f"g{x}" for x in a], between=np.sin(a))
    given = INFORMATIVE | ({"intercept_prior": None} if terms.startswith("0") else {})
    options = {"quantile": 0.3, "prior": prior, "calibrate": False}
    return bqr.models.ald(f"y ~ {terms}", table, **options, **given)


def faults(model, declared=None, replications=400):
    simulate = functools.partial(draw_declared, declared or model)
    posterior = functools.partial(run_kernel, model, "grouped", tune=250, draws=300)
    return find_faults(model, simulate, posterior, replications)


@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=[[], SLOW, EXHAUSTIVE][min(at, 2)]) for at, x in enumerate(CALIBRATED)],
)
def test_it_is_calibrated(name, monkeypatch):
    found = faults(small_model(name, monkeypatch))
    assert found.empty, found


@pytest.mark.parametrize(
    ("name", "rows", "credit"),
    [
        pytest.param("intercepts", 24, np.inf, marks=SLOW),
        pytest.param("intercepts", 24, -np.inf, marks=EXHAUSTIVE),
        pytest.param("intercepts", 600, np.inf, marks=EXHAUSTIVE),
        pytest.param("factor", 600, np.inf, marks=EXHAUSTIVE),
    ],
)
def test_newton_steps_and_slices_are_each_calibrated(name, rows, credit, monkeypatch):
    def chain(run, watched):
        run.args[1].credit[:] = credit
        return NearChain(run, watched)

    monkeypatch.setattr(sweep, "NearChain", chain)
    found = faults(small_model(name, monkeypatch, rows))
    assert found.empty, found


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_calibration_notices_a_wrong_prior_on_the_sd(monkeypatch):
    declared, right = small_model("intercepts", monkeypatch), GroupEffects.grouping
    assert declared.free_RVs
    monkeypatch.setattr(
        GroupEffects, "grouping", lambda *x: right(*x)._replace(scales=1.6 * right(*x).scales)
    )
    assert any("sd_a" in quantity for _, quantity in faults(declared).index)


@pytest.mark.filterwarnings("ignore::bqr_models.errors.DataWarning")
@pytest.mark.parametrize(
    ("terms", "names"),
    [("x + z + (1 | g)", ("sd_g", "effects_g")), pytest.param("x + C(g)", (), marks=SLOW)],
)
def test_it_agrees_with_the_gibbs_sweep_on_weighted_rows(terms, names):
    options = {"quantile": 0.7, "weights": "w", "calibrate": False, "draws": 1500, **QUIET}
    fits = [
        bqr.fit(f"y ~ {terms}", unequal_groups(), sampler=x, **options) for x in ("auto", "gibbs")
    ]
    assert [fit.sampler for fit in fits] == ["grouped", "gibbs"]
    assert_same_posterior(*(fit.idata for fit in fits), ("intercept", "beta", "sigma", *names))


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("x + (x | g)", {}),
        ("x + (1 | g) + (1 | h)", {}),
        ("s(x) + (1 | g)", {}),
        ("x + (1 | g)", {"prior": "spike_slab"}),
        ("x + (1 | g)", {"prior": "horseshoe"}),
        ("x + (1 | g)", {"response": bqr.Censored(lower=-20.0)}),
    ],
)
@pytest.mark.filterwarnings("ignore::bqr_models.errors.DataWarning")
def test_other_models_keep_the_gibbs_sweep(terms, options):
    call = call_of(bqr.models.ald(f"y ~ {terms}", unequal_groups(), calibrate=False, **options))
    assert choose_sampler(call, "auto").name == "gibbs"
    with pytest.raises(InputError, match="sampler='grouped' does not apply"):
        choose_sampler(call, "grouped")


def test_a_shift_of_the_intercept_against_the_effects_changes_no_fitted_value():
    # Without it, two groups leave the intercept stuck whenever their sd is drawn large.
    model = bqr.models.ald("y ~ x + z + (1 | g)", unequal_groups(), calibrate=False)
    ((_, start),) = call_of(model).regression.samplers("grouped")
    lines = start(np.random.default_rng(0)).run.args[1].lines
    np.testing.assert_array_equal(lines.coefficients[3:], [[1, 0, 0], [0, 0, 1]])
    assert lines.effects[3:].all()
    assert not lines.excess[3:].any()


def test_draws_do_not_depend_on_how_they_are_split():
    model = bqr.models.ald("y ~ x + (1 | g)", unequal_groups(), calibrate=False)
    ((layout, start),) = call_of(model).regression.samplers("grouped")

    def draws(*cuts):
        chain, out = start(np.random.default_rng(0)), np.empty((400, layout.width))
        for tuning in (True, False):
            for part in np.split(out, cuts):
                chain.advance(part, tuning)
        return out

    np.testing.assert_array_equal(draws(), draws(1, 100, 250, 251, 390))


@pytest.mark.parametrize(("correlation", "sweeps"), [(0.0, 250), (0.97, 1000)])
def test_the_warm_up_is_cut_short_only_if_the_chain_mixes_quickly(correlation, sweeps):
    rng, made = np.random.default_rng(0), [np.zeros(3)]

    def run(out, tuning):
        for row in out:
            made.append(correlation * made[-1] + rng.standard_normal(3))
            row[:] = made[-1]

    NearChain(run, slice(None)).advance(np.empty((1000, 3)), True)
    assert len(made) - 1 == sweeps


@pytest.mark.slow
def test_it_runs_as_a_step_method():
    model = bqr.models.ald("y ~ x + (1 | g)", unequal_groups(), calibrate=False)
    (step,) = bqr.step_methods(model)
    run = {"chains": 2, "cores": 1, "random_seed": 1, "compute_convergence_checks": False}
    theirs = pm.sample(1000, tune=300, model=model, step=[step], quiet=True, **run)
    assert step.name == "grouped"
    assert_same_posterior(bqr.sample(model, **QUIET).idata, theirs, ("beta", "sigma", "sd_g"))


@pytest.mark.parametrize(
    ("terms", "options"),
    [("x + C(g) + (x | h)", {}), ("x + (1 | g)", {"response": bqr.Bounded(-30, 30)})],
)
def test_compiled_row_scores_equal_the_general_ones(terms, options):
    model = bqr.models.ald(
        f"y ~ {terms}", unequal_groups(), quantile=0.8, calibrate=False, **options
    )
    regression = call_of(model).regression.with_likelihood(rates=(0.7,))
    pilot = Pilot.run(regression, np.random.default_rng(0))
    general = row_scores(regression, pilot.draws, np.arange(2000))
    np.testing.assert_allclose(pilot.scores, general, rtol=1e-6, atol=1e-7)
