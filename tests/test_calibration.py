"""Every compiled sampler, prior and likelihood joins the calibration harness with one row."""

import functools
import importlib
import re
from pathlib import Path

import pytest
from calibration import INFORMATIVE, MOST_Z, calibration_scores, small_table

import bqr_models as bqr
from bqr_models import priors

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


def build(factory, prior, shape=TALL, **options):
    table, response = small_table(*shape), options.get("response")
    if isinstance(response, bqr.Censored):
        table["y"] = table["y"].clip(response.lower, response.upper)
    elif response == "binary":
        table["y"] = table["y"] > 0
    return factory("y ~ .", table, prior=prior, **(INFORMATIVE | options))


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
}
# Ranks are uniform only among many effective draws, and the usual length gives this chain about 30.
LONGER = {"composite_lp": {"tune": 500, "draws": 500}}


def cases():
    """Pair every prior with every likelihood. The quick tests take a sample of the pairs."""
    for row, name in enumerate(LIKELIHOODS):
        for column, prior in enumerate(PRIORS):
            searches = prior.name == "spike_slab" and name in {
                "ald-screened",
                "lp-wide",
                "composite",
            }
            quick = name == "ald-gibbs" or searches or column == row % len(PRIORS)
            marks = [] if quick else [pytest.mark.slow]
            yield pytest.param(name, prior, id=f"{name}-{prior.name}-{column}", marks=marks)


@pytest.mark.parametrize(("name", "prior"), list(cases()))
def test_sampler_is_calibrated(name, prior):
    model, sampler = LIKELIHOODS[name]
    scores = calibration_scores(model(prior), sampler, **LONGER.get(name, {}))
    assert scores.abs().max(axis=None) < MOST_Z, scores.round(1).to_string()


def test_bounded_response_is_calibrated():
    # It shares the continuous kernels. Tight priors keep the simulated logits finite.
    tight = {"sigma_prior": (9.0, 0.5), "intercept_prior": (0, 0.3)}
    model = ald(priors.Normal(0.7), response=bqr.Bounded(-9, 9), **tight)
    assert calibration_scores(model, "screened").abs().max(axis=None) < MOST_Z


def test_the_contributors_example_is_calibrated(tmp_path, monkeypatch):
    page = (Path(__file__).parents[1] / "CONTRIBUTING.md").read_text(encoding="utf-8")
    source = re.search(r"```py\n(.*?)```", page, re.DOTALL)[1]
    (tmp_path / "trial_prior.py").write_text(source, encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(priors.base.REGISTRY, "student_t", None)  # so that it is removed again
    prior = importlib.import_module("trial_prior").StudentT(4.0, 0.5)
    assert calibration_scores(ald(prior), "gibbs").abs().max(axis=None) < MOST_Z


def test_every_prior_has_a_row():
    assert {prior.name for prior in PRIORS} == set(priors.base.REGISTRY)


@pytest.mark.parametrize(
    "wrong",
    [{"quantile": 0.35}, {"sigma_prior": (5.0, 1.5)}, {"prior": priors.Lasso(6.0, 1.0)}],
    ids=str,
)
def test_harness_notices_a_wrong_conditional(wrong):
    right = {"prior": priors.Lasso(3.0, 1.0)}
    scores = calibration_scores(ald(**right | wrong), "gibbs", declared=ald(**right))
    assert scores.abs().max(axis=None) > MOST_Z
