"""Every compiled sampler, prior and likelihood joins the calibration harness with one row."""

import functools
import importlib
import re
import sys
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from calibration import INFORMATIVE, draw_declared, find_faults, run_kernel, small_table

import bqr_models as bqr
from bqr_models import priors
from bqr_models.distributions import TwoPiece
from bqr_models.inputs.formulas import factor_coding
from bqr_models.inputs.formulas.indexed import Codes
from bqr_models.kernels.ald import independent
from bqr_models.kernels.structured import local, quadratic, typical
from bqr_models.terms import penalised
from bqr_models.terms.group import GroupEffects
from bqr_models.terms.spread import Spread

PRIORS = [
    priors.Normal(0.7),
    priors.Lasso(3.0, 1.0),
    priors.Lasso(penalty=2.0),
    priors.AdaptiveLasso(2.0, 0.5),
    priors.HierarchicalLasso((9.0, 3.0), (3.0, 4.0)),
    priors.ElasticNet((1.0, 1.0), (2.0, 2.0)),
    priors.GroupLasso([["x0", "x2"]], 3.0, 1.0),
    priors.NormalJeffreys(1e-3, 10.0),
    priors.Horseshoe(0.2),
    priors.SpikeSlab(0.4, (2.0, 3.0)),
    priors.NarrowSpikeSlab(0.03, (3.0, 2.0), (2.0, 3.0)),
]
TALL, WIDE = (14, 3), (6, 8)


def build(factory, prior, shape=TALL, formula="y ~ .", **options):
    table, response = small_table(*shape), options.get("response")
    if isinstance(response, bqr.Censored):
        table["y"] = table["y"].clip(response.lower, response.upper)
    elif response == "binary":
        table["y"] = table["y"] > 0
    if formula != "y ~ .":
        a = np.arange(len(table)) // 4
        table = table.assign(a=a.astype(str), b=["u", "v"] * (len(table) // 2), between=np.sin(a))
        table["a"] = "g" + table["a"]
    return factory(formula, table, prior=prior, **(INFORMATIVE | options))


ald = functools.partial(build, bqr.models.ald, quantile=0.3)
lp = functools.partial(build, bqr.models.lp, quantile=0.3)
composite = functools.partial(build, bqr.models.composite, quantiles=4, concentration=0.3)
composite_lp = functools.partial(build, bqr.models.composite_lp, quantiles=3, concentration=0.3)
max_entropy = functools.partial(build, bqr.models.max_entropy, quantile_prior=(2, 3))
BINARY = {"response": "binary", "sigma_prior": None}
LATENT = bqr.Censored(lower=-0.5, upper=2, form="latent")
ETA = {"sigma_prior": None, "eta_prior": (4.0, 1.5), "power": (1, 3)}

#: name: (how to build the model from a prior, the sampler)
LIKELIHOODS = {
    "ald-gibbs": (ald, "gibbs"),
    "ald-screened": (ald, "screened"),
    "ald-wide": (functools.partial(ald, shape=WIDE), "gibbs"),
    "ald-binary": (functools.partial(ald, **BINARY), "gibbs"),
    "ald-powell": (functools.partial(ald, response=bqr.Censored(lower=-0.5, upper=2)), "gibbs"),
    "ald-latent": (functools.partial(ald, response=LATENT), "gibbs"),
    "max_entropy-gibbs": (max_entropy, "gibbs"),
    "max_entropy-screened": (max_entropy, "screened"),
    "max_entropy-wide": (functools.partial(max_entropy, shape=WIDE), "gibbs"),
    "max_entropy-binary": (functools.partial(max_entropy, **BINARY), "gibbs"),
    "max_entropy-censored": (functools.partial(max_entropy, response=LATENT), "gibbs"),
    "lp-learned": (functools.partial(lp, power=(0.7, 3)), "gibbs"),
    "lp-expectile": (functools.partial(lp, power=2), "gibbs"),
    "lp-eta": (functools.partial(lp, **ETA), "gibbs"),
    "lp-wide": (functools.partial(lp, shape=WIDE), "gibbs"),
    "composite": (composite, "gibbs"),
    "composite-wide": (functools.partial(composite, shape=WIDE), "gibbs"),
    "composite_lp": (functools.partial(composite_lp, power=(0.7, 3)), "gibbs"),
    "composite_lp-eta": (functools.partial(composite_lp, **ETA), "gibbs"),
    # Weights all but one keep the model that draws the data, and take the path without labels.
    "composite-weighted": (functools.partial(composite, weights=[1 + 1e-9] * TALL[0]), "gibbs"),
}
# Ranks are uniform only among many effective draws, and the usual length gives this chain about 30.
LONGER = {"composite_lp": {"tune": 500, "draws": 500}}


def kernel_faults(model, sampler, declared=None, replications=400, **length):
    """Calibrate a model's compiled sampler against `declared`, by default the model itself."""
    simulate = functools.partial(draw_declared, declared or model)
    posterior = functools.partial(run_kernel, model, sampler, **length)
    return find_faults(model, simulate, posterior, replications)


def assert_calibrated(faults):
    assert faults.empty, faults.round(1).to_string()


#: The pairs in the quick tests. The slow ones add every prior under "ald-gibbs", and a sample.
QUICK = {
    "ald-gibbs": "lasso",
    "ald-screened": "spike_slab",
    "ald-wide": "horseshoe",
    "lp-learned": "spike_slab",
}
SLOW = {"ald-binary": "adaptive_lasso", "ald-powell": "normal", "composite": "spike_slab"}


def cases():
    """Pair every prior with every likelihood. The quick and the slow tests each take a sample."""
    for row, name in enumerate(LIKELIHOODS):
        for column, prior in enumerate(PRIORS):
            chosen = SLOW[name] == prior.name if name in SLOW else column == row % len(PRIORS)
            sampled = chosen or name == "ald-gibbs"
            marks = [pytest.mark.slow] + [pytest.mark.exhaustive] * (not sampled)
            marks *= QUICK.get(name) != prior.name
            yield pytest.param(name, prior, id=f"{name}-{prior.name}-{column}", marks=marks)


@pytest.mark.parametrize(("name", "prior"), list(cases()))
def test_sampler_is_calibrated(name, prior):
    model, sampler = LIKELIHOODS[name]
    length = LONGER.get(name, {})
    if name.endswith("binary") and prior.name == "horseshoe":
        # Some true slopes are in the hundreds. They separate the classes, so only the prior's tail
        # leads to them, and that takes a chain of the default length.
        length = {"tune": 1000, "draws": 1000}
    assert_calibrated(kernel_faults(model(prior), sampler, **length))


@pytest.mark.parametrize("name", ["ald-gibbs", "ald-screened", "lp-learned", "composite"])
@pytest.mark.slow
def test_a_named_prior_is_calibrated(name):
    model, sampler = LIKELIHOODS[name]
    named = model(priors.SpikeSlab(0.4, (2.0, 3.0)), term_priors={"x1": (0.8, 0.3)})
    assert_calibrated(kernel_faults(named, sampler))


@pytest.mark.parametrize(
    "prior",
    [priors.Normal(0.1), pytest.param(PRIORS[1], marks=pytest.mark.slow)],
    ids=["normal", "lasso"],
)
def test_independent_proposals_are_calibrated(prior, monkeypatch):
    monkeypatch.setattr(independent, "_FEWEST_CELLS", 0)
    made, new = [], independent.new_independent
    monkeypatch.setattr(independent, "new_independent", lambda *x: made.append(new(*x)) or made[-1])
    assert_calibrated(kernel_faults(ald(prior, shape=(600, 3)), "screened"))
    assert np.mean([move.counts.on for move in made]) > 0.5


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_band_of_many_rows_and_columns_is_calibrated():
    # Here the first fit is to a sample, the gradient leaves rows out, and the warm-up is cut short.
    model = ald(priors.Normal(0.3), shape=(10_000, 20))
    assert_calibrated(kernel_faults(model, "screened", replications=200, tune=300))


#: name: (the formula, the likelihood, the prior). Those of "ald-gibbs" have the conjugate sweep.
STRUCTURED = {
    "intercepts": ("x0 + between + (1 | a)", "ald-gibbs", PRIORS[9]),
    "correlated": ("x0 + (x0 | a)", "ald-gibbs", PRIORS[0]),
    "smooth": ("x0 + s(x1, k=5) + (1 | a/b)", "ald-gibbs", PRIORS[1]),
    "lp": ("x0 + between + s(x1, k=5) + (x0 | a)", "lp-learned", PRIORS[0]),
    "three slopes": ("x0 + (x0 + x1 | a)", "ald-gibbs", PRIORS[0]),
    "crossed": ("x0 + (x0 || a) + (1 | b)", "max_entropy-gibbs", PRIORS[8]),
    "curves": ("x0 + s(x1, k=5, by=b) + s(x2, k=4, period=3)", "ald-gibbs", PRIORS[0]),
    "composite": ("x0 + between + s(x1, k=4) + (1 | a)", "composite", PRIORS[0]),
    "binary": ("x0 + (1 | a/b)", "ald-binary", PRIORS[0]),
    "powell": ("x0 + (1 | a) + (1 | b)", "ald-powell", PRIORS[9]),
    "composite_lp": ("x0 + (x0 || a)", "composite_lp-eta", PRIORS[0]),
    "sparse": ("x0 + s(x1, k=7) + (x0 | a) + (1 | b)", "ald-gibbs", PRIORS[0]),
    "screened": ("x0 + s(x1, k=5) + s(x2, k=6)", "ald-screened", PRIORS[0]),
    "screened by": ("x0 + s(x1, k=5, by=b) + s(x2, k=4, period=3)", "ald-screened", PRIORS[9]),
    "screened level": ("x0 + s(x1, k=5) + s(x2, k=4)", "max_entropy-screened", PRIORS[1]),
}


def structured(name, monkeypatch):
    terms, likelihood, prior = STRUCTURED[name]
    # A line's default prior is so wide that simulated rows would say everything about it.
    monkeypatch.setattr(penalised, "_FREE_SD", 2.0)
    monkeypatch.setattr(penalised, "_SD_SCALE", 1.0)
    plain = {} if likelihood.startswith(("composite", "max")) else {"calibrate": False}
    return LIKELIHOODS[likelihood][0](prior, shape=(24, 3), formula=f"y ~ {terms}", **plain)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(x, marks=[pytest.mark.slow] * (at > 0) + [pytest.mark.exhaustive] * (at > 3))
        for at, x in enumerate(STRUCTURED)
    ],
)
def test_groups_and_smooths_are_calibrated(name, monkeypatch):
    sampler = LIKELIHOODS[STRUCTURED[name][1]][1]
    assert_calibrated(kernel_faults(structured(name, monkeypatch), sampler))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["screened", pytest.param("screened by", marks=pytest.mark.exhaustive)]
)
def test_a_partly_dense_trajectory_is_calibrated(name, monkeypatch):
    monkeypatch.setattr(typical, "_FEWEST_TO_SPLIT", 0)
    monkeypatch.setattr(typical, "_FAINT", 3.0)  # so that the Gaussian leaves out much that matters
    made, split_of = [], typical.split_of
    monkeypatch.setattr(typical, "split_of", lambda *x: made.append(split_of(*x)) or made[-1])
    assert_calibrated(kernel_faults(structured(name, monkeypatch), "screened"))
    assert np.mean([len(split.order) - split.dense for split in made]) > 2


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_sparse_conjugate_sweep_is_calibrated(monkeypatch):
    monkeypatch.setattr(local, "_ROWS_PER_FUNCTION", 0)
    monkeypatch.setattr(local, "_MOST_FILLED", np.inf)
    made, local_form = [], local.local_form
    monkeypatch.setattr(local, "local_form", lambda *x: made.append(local_form(*x)) or made[-1])
    assert_calibrated(kernel_faults(structured("sparse", monkeypatch), "gibbs"))
    assert made[-1].starts.shape == (24, 2)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_harness_notices_a_wrong_prior_on_a_screened_smooth(monkeypatch):
    model, right = structured("screened", monkeypatch), quadratic.find_axes
    monkeypatch.setattr(
        quadratic, "find_axes", lambda *x: right(*x)._replace(scales=2 * right(*x).scales)
    )
    assert any("smooth_sd" in quantity for _, quantity in kernel_faults(model, "screened").index)


@pytest.mark.slow
@pytest.mark.parametrize("prior", [PRIORS[1], PRIORS[9]], ids=lambda prior: prior.name)
def test_a_factor_as_codes_is_calibrated_beside_a_shrinkage_prior(prior, monkeypatch):
    monkeypatch.setattr(factor_coding, "MOST_LEVELS", 5)
    monkeypatch.setattr(factor_coding, "_FEWEST_INDEXED", 5)
    model = ald(prior, shape=(24, 3), formula="y ~ x0 + a + x1")
    assert "beta_of_a" in model.named_vars
    assert_calibrated(kernel_faults(model, "gibbs"))


@pytest.mark.parametrize("name", ["correlated", pytest.param("lp", marks=pytest.mark.exhaustive)])
@pytest.mark.slow
def test_harness_notices_a_wrong_prior_on_the_groups(name, monkeypatch):
    declared = structured(name, monkeypatch)
    assert declared.free_RVs
    right = GroupEffects.grouping
    monkeypatch.setattr(
        GroupEffects, "grouping", lambda *x: right(*x)._replace(scales=1.6 * right(*x).scales)
    )
    assert any("sd_a" in quantity for _, quantity in kernel_faults(declared, "gibbs").index)


#: name: (the formula, the prior, the response)
JOINT = {
    "spike_slab": ("x0 + x1", PRIORS[9], "continuous"),
    "censored": ("x0 + x1", PRIORS[0], LATENT),
    "horseshoe": ("x0 + x1 + x2", PRIORS[8], "continuous"),
    "narrow_spike_slab": ("x0 + x1", PRIORS[10], "continuous"),
    "structured": ("x0 + between + s(x1, k=5) + (x0 | a)", PRIORS[1], "continuous"),
}


def joint(name, monkeypatch):
    terms, prior, response = JOINT[name]
    monkeypatch.setattr(penalised, "_FREE_SD", 2.0)
    monkeypatch.setattr(penalised, "_SD_SCALE", 1.0)

    def factory(*given, sigma_prior, **options):
        return bqr.models.joint(*given, log_sigma_prior=(-0.7, 0.4), **options)

    return build(factory, prior, (24, 3), f"y ~ {terms}", response=response)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(x, marks=pytest.mark.exhaustive if at != 1 else ())
        for at, x in enumerate(JOINT)
    ],
)
def test_the_joint_sampler_is_calibrated(name, monkeypatch):
    assert_calibrated(kernel_faults(joint(name, monkeypatch), "gibbs", replications=200))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_harness_notices_a_wrong_prior_on_the_spreads(monkeypatch):
    model, right = joint("censored", monkeypatch), Spread.families
    monkeypatch.setattr(
        Spread, "families", lambda *x: right(*x)._replace(scale=2 * right(*x).scale)
    )
    assert any("_sd" in name for _, name in kernel_faults(model, "gibbs", replications=150).index)


@pytest.mark.slow
def test_a_factor_held_as_codes_is_calibrated(monkeypatch):
    monkeypatch.setattr(factor_coding, "_is_large", lambda *_: True)
    specification = sys.modules["bqr_models.models.ald"]._Ald
    monkeypatch.setattr(specification, "takes_codes", lambda _: Codes.IF_QUICKER)
    model = ald(PRIORS[0], shape=(24, 3), formula="y ~ x0 + a + b + x1")
    assert "beta_of_b" in model
    assert_calibrated(kernel_faults(model, "gibbs"))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ald-screened", "lp-learned", "composite"])
def test_bounded_response_is_calibrated(name):
    # It shares the continuous kernels. Tight priors keep the simulated logits finite.
    tight = {"sigma_prior": (9.0, 0.5), "intercept_prior": (0, 0.3)}
    model, sampler = LIKELIHOODS[name]
    bounded = model(priors.Normal(0.7), response=bqr.Bounded(-9, 9), **tight)
    assert_calibrated(kernel_faults(bounded, sampler))


@pytest.mark.slow
@pytest.mark.parametrize("form", ["powell", "latent"])
def test_limits_for_each_row_are_calibrated(form):
    table = small_table(*TALL).assign(floor=np.linspace(-1, 0.5, TALL[0]))
    table["cap"] = np.where(table.index % 3, table["floor"] + 2, np.inf)
    table["y"] = table["y"].clip(table["floor"], table["cap"])
    response = bqr.Censored(lower="floor", upper="cap", form=form)
    options = {"quantile": 0.3, "prior": PRIORS[0], "response": response, **INFORMATIVE}
    assert_calibrated(kernel_faults(bqr.models.ald("y ~ .", table, **options), "gibbs"))


@pytest.mark.slow
def test_the_contributors_example_is_calibrated(tmp_path, monkeypatch):
    page = (Path(__file__).parents[1] / "CONTRIBUTING.md").read_text(encoding="utf-8")
    source = re.search(r"```py\n(.*?)```", page, re.DOTALL)[1]
    (tmp_path / "trial_prior.py").write_text(source, encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(priors.base.REGISTRY, "student_t", None)  # so that it is removed again
    prior = importlib.import_module("trial_prior").StudentT(4.0, 0.5)
    assert_calibrated(kernel_faults(ald(prior), "gibbs"))


def test_every_prior_has_a_row():
    assert {prior.name for prior in PRIORS} == set(priors.base.REGISTRY)


def slow(*case, **options):
    return pytest.param(*case, marks=pytest.mark.slow, **options)


def exhaustive(*case):
    return pytest.param(*case, marks=[pytest.mark.slow, pytest.mark.exhaustive])


LASSO = priors.Lasso(3.0, 1.0)


# A kernel that is given another setting draws from a wrong conditional, as a mistake in it would.
# Each fault's z-score is about 8 or more, over four standard errors beyond the harness's limit.
@pytest.mark.parametrize(
    ("name", "wrong"),
    [
        exhaustive("ald-gibbs", {"quantile": 0.4}),
        exhaustive("ald-gibbs", {"sigma_prior": (7.0, 1.5)}),
        ("ald-gibbs", {"prior": priors.Lasso(5.0, 1.0)}),
        pytest.param("ald-screened", {"quantile": 0.4}, marks=pytest.mark.slow),
        exhaustive("ald-screened", {"prior": priors.Lasso(5.0, 1.0)}),
        exhaustive("ald-binary", {"quantile": 0.6}),
        exhaustive("ald-powell", {"quantile": 0.4}),
        exhaustive("ald-latent", {"sigma_prior": (7.0, 1.5)}),
        pytest.param("lp-expectile", {"power": 1.5}, marks=pytest.mark.slow),
        exhaustive("lp-learned", {"quantile": 0.5}),
        exhaustive("lp-eta", {"eta_prior": (7.0, 1.5)}),
        exhaustive("max_entropy-gibbs", {"quantile_prior": (6, 3)}),
        exhaustive("max_entropy-censored", {"quantile_prior": (6, 3)}),
        exhaustive("composite", {"concentration": 0.8}),
        exhaustive("composite", {"sigma_prior": (7.0, 1.5)}),
        exhaustive("composite_lp", {"power": (0.7, 2.2)}),
    ],
    ids=str,
)
def test_harness_notices_a_wrong_conditional(name, wrong):
    model, sampler = LIKELIHOODS[name]
    planted = model(**{"prior": LASSO} | wrong)
    faults = kernel_faults(planted, sampler, model(LASSO), replications=200, **LONGER.get(name, {}))
    assert not faults.empty


def two_piece_faults(kind, base, sampled_prior, replications=400):
    """Calibrate a two-piece model against a Beta(3, 2) mass above the mode.

    Its prior on the coefficients and σ is improper. But it is the right Haar measure of the shifts
    and rescalings of y, so ranks are uniform at any fixed values of them, except for the ranks of
    the slopes' sizes, which a shift does not preserve.
    """
    table, form = small_table(*TALL), {"kind": kind, "base": base}
    model = bqr.models.two_piece("y ~ .", table, reference_prior=sampled_prior, **form)

    def simulate(count, rng):
        above, beta = rng.beta(3, 2, count), np.tile([1.0, 0.0, -0.5], (count, 1))
        gamma = {
            "ald": 1 - above,
            "epsilon_skew": 1 - 2 * above,
            "inverse_scale": np.sqrt(above / (1 - above)),
        }[kind]
        mode = 2 + beta @ table.drop(columns="y").to_numpy().T
        response = TwoPiece.dist(mode, 0.7, gamma[:, None], **form)
        y = pm.draw(response, random_seed=rng, mode="FAST_COMPILE")
        fixed = {"intercept": np.full(count, 2.0), "sigma": np.full(count, 0.7)}
        return fixed | {"beta": beta, "gamma": gamma, "y": y}

    posterior = functools.partial(run_kernel, model, "gibbs")
    return find_faults(model, simulate, posterior, replications, skip=["|beta|"])


each_two_piece_sweep = pytest.mark.parametrize(
    ("kind", "base"),
    [("ald", "laplace"), slow("epsilon_skew", "normal"), slow("inverse_scale", "student_t")],
)


@each_two_piece_sweep
@pytest.mark.slow
def test_two_piece_sampler_is_calibrated(kind, base):
    assert_calibrated(two_piece_faults(kind, base, bqr.AGBeta(3, 2)))


@each_two_piece_sweep
@pytest.mark.slow
@pytest.mark.exhaustive
def test_harness_notices_a_wrong_skewness(kind, base):
    assert not two_piece_faults(kind, base, bqr.AGBeta(3, 6), replications=200).empty


# Under standardize=True the prior would depend on the simulated response.
PUBLIC = INFORMATIVE | {"prior": LASSO, "standardize": False}
# The tables are tiny and the chains are short.
ignore_doubts = pytest.mark.filterwarnings(
    "ignore::bqr_models.DataWarning", "ignore::bqr_models.ConvergenceWarning"
)


def fit_publicly(y, rng, *, read=0.3, **options):
    """Return the pooled chains of `bqr.fit`, at the level `read` if it fits several."""
    run = {"chains": 2, "tune": 200, "draws": 150, "cores": 1, "progressbar": False}
    table = small_table(*TALL).assign(y=y)
    fit = bqr.fit("y ~ .", table, random_seed=rng, **PUBLIC | run | options)
    posterior = fit.idata["posterior"].dataset
    posterior = posterior.sel(tau=read) if "tau" in posterior.dims else posterior
    return {name: np.concatenate(draws.values) for name, draws in posterior.items()}


@ignore_doubts
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("ald", {"quantile": [0.1, 0.3, 0.8]}),
        ("ald", {"quantile": [0.3, 0.6], "sampler": "gibbs", "prior": PRIORS[-2], "chains": 3}),
        ("lp", {"quantile": [0.2, 0.3], "power": (0.7, 3)}),
        ("max_entropy", {"quantile_prior": (2, 3)}),
        ("composite", {"quantiles": 4, "concentration": 0.3}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_fit_is_calibrated(name, options):
    own = {key: value for key, value in options.items() if key not in {"sampler", "chains"}}
    own |= {"quantile": 0.3} if "quantile" in own else {}
    declared = build(getattr(bqr.models, name), **PUBLIC | own)
    simulate = functools.partial(draw_declared, declared)
    posterior = functools.partial(fit_publicly, model=name, **options)
    assert_calibrated(find_faults(declared, simulate, posterior, replications=200))


@ignore_doubts
@pytest.mark.slow
@pytest.mark.exhaustive
def test_harness_notices_levels_that_are_mixed_up():
    declared = ald(**PUBLIC)
    posterior = functools.partial(fit_publicly, quantile=[0.3, 0.5], read=0.5)
    simulate = functools.partial(draw_declared, declared)
    assert not find_faults(declared, simulate, posterior, replications=200).empty


WEIGHTS = np.resize([0.2, 1.0, 3.0, 0.5], TALL[0])


def weighted_faults(sampler, weights):
    """Calibrate a fit with `weights` against rows whose errors have the scale σ / WEIGHTS.

    Such a row's density is proportional to the w-th power of the unweighted one, times σ^(w - 1).
    The fit's inverse gamma prior takes up those factors, so the two posteriors are the same.
    """
    unweighted, x = ald(**PUBLIC), small_table(*TALL).drop(columns="y").to_numpy()

    def simulate(count, rng):
        truths = draw_declared(unweighted, count, rng)
        location = truths["intercept"][:, None] + truths["beta"] @ x.T
        return truths | {"y": location + (truths["y"] - location) / WEIGHTS}

    shape, rate = INFORMATIVE["sigma_prior"]
    options = {"quantile": 0.3, "weights": weights, "sigma_prior": (shape - sum(WEIGHTS - 1), rate)}
    posterior = functools.partial(fit_publicly, sampler=sampler, **options)
    return find_faults(ald(**PUBLIC | options), simulate, posterior, replications=200)


@ignore_doubts
@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["screened", "gibbs"])
def test_case_weights_are_calibrated(sampler):
    assert_calibrated(weighted_faults(sampler, WEIGHTS))


@ignore_doubts
@pytest.mark.slow
@pytest.mark.parametrize("wrong", [np.ones_like, np.square], ids=["ignored", "squared"])
@pytest.mark.exhaustive
def test_harness_notices_wrong_weights(wrong):
    assert not weighted_faults("screened", wrong(WEIGHTS)).empty
