"""Factors that are too large for columns, beside priors that codes cannot express."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from agreement import ERRORS, assert_same_posterior

import bqr_models as bqr
from bqr_models.inputs import limits
from bqr_models.inputs.formulas import factor_coding
from bqr_models.models.call import call_of

LONG = {"draws": 3000, "random_seed": 1, "progressbar": False}
SHORT = {"draws": 30, "tune": 30, "chains": 2, "random_seed": 1, "progressbar": False}
FORMULA = "y ~ x + g + z"


def panel(levels, size):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(levels), size)
    x, z, error = rng.standard_normal((3, len(g)))
    y = 1 + x + rng.standard_normal(levels)[g] + error
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": [f"g{each:04}" for each in g]})


def coded(formula, data, **options):
    indexed = call_of(bqr.models.ald(formula, data, **options)).regression.design.encoder.indexed
    return [each.name for each in indexed if not each.is_random]


@pytest.fixture
def low_limit(monkeypatch):
    """Make 8 levels too many for columns, so that the answer with columns is quick to find."""

    def lower():
        monkeypatch.setattr(factor_coding, "MOST_LEVELS", 7)
        monkeypatch.setattr(factor_coding, "_FEWEST_INDEXED", 7)

    return lower


@pytest.mark.parametrize("prior", ["lasso", "spike_slab"])
def test_codes_have_the_posterior_of_dummies_that_the_prior_leaves_alone(prior, low_limit):
    data = panel(8, 30)
    sd = 10 * data.y.std(ddof=0) / np.sqrt(1 / 8 * 7 / 8)
    dummies = bqr.fit(FORMULA, data, prior=prior, term_priors={"g": (0, sd)}, **LONG)
    low_limit()
    assert coded(FORMULA, data, prior=prior) == ["g"]
    codes = bqr.fit(FORMULA, data, prior=prior, **LONG)
    assert_same_posterior(codes.idata, dummies.idata)
    one, other = codes.select(), dummies.select()
    assert one.index.equals(other.index)
    if prior == "spike_slab":
        assert (one["inclusion"].filter(like="g[") == 1).all()
        assert one.loc["z", "inclusion"] == pytest.approx(other.loc["z", "inclusion"], abs=0.03)
        assert codes.top_models().terms[1] == tuple(one.index[:-1])


def test_the_intercepts_prior_is_on_the_first_level(low_limit):
    data = panel(8, 30)
    draws = bqr.fit(FORMULA, data, **LONG).idata.posterior

    def first_level(draws):
        return draws.intercept + sum(draws.beta.sel(term=x) * data[x].mean() for x in "xz")

    # Weight the draws with columns and a nearly flat prior by the prior's density.
    flat = first_level(draws)
    mean, sd = float(flat.mean() + 2 * flat.std()), float(2 * flat.std())
    weights = np.exp(-0.5 * ((flat - mean) / sd) ** 2)
    weights /= weights.mean()
    expected = float((weights * flat).mean())
    low_limit()
    fit = bqr.fit(FORMULA, data, intercept_prior=(mean, sd), **LONG)
    found = first_level(fit.idata.posterior)
    error = np.hypot(az.mcse(found.values), az.mcse((weights * (flat - expected)).values))
    assert abs(found.mean() - expected) < ERRORS * error < abs(flat.mean() - expected) / 2
    assert "intercept_prior is for the first level of g" in repr(fit)


@pytest.mark.parametrize(
    "options",
    [{"prior": "lasso"}, {"intercept_prior": (0, 1)}, {"term_priors": {"h[T.b]": (0, 1)}}],
)
def test_a_factor_stays_as_columns_while_it_can(options, monkeypatch):
    data = panel(1001, 2).assign(h=["a", "b"] * 1001, k=np.arange(2002) % 61)
    assert coded("y ~ h + g + C(k)", data) == ["g", "C(k)"]
    assert coded("y ~ h + g + C(k)", data, **options) == ["g"]
    assert coded("y ~ h + C(k)", data, **options) == []
    monkeypatch.setattr(limits, "MOST_CELLS", 100_000)
    assert coded("y ~ h + C(k)", data, **options) == ["C(k)"]


@pytest.mark.filterwarnings("ignore::bqr_models.ConvergenceWarning")
def test_one_factor_as_codes_beside_one_as_columns_is_saved(tmp_path):
    data = panel(1001, 8).assign(k=np.arange(8008) % 67)
    fit = bqr.fit("y ~ x + g + C(k)", data, prior="horseshoe", **SHORT)
    assert "the levels of g have the prior Normal(sd=10.0)" in repr(fit)
    assert fit.summary().loc["x", "mean"] == pytest.approx(1, abs=0.08)  # five standard errors
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bqr.load(tmp_path / "fit.nc").summary(), fit.summary())


@pytest.mark.parametrize("name", ["g", "g[T.g0003]"])
def test_a_coded_level_cannot_have_its_own_prior(name):
    with pytest.raises(bqr.InputError, match="held as codes"):
        bqr.models.ald("y ~ x + g", panel(1001, 2), term_priors={name: (0, 1)})
