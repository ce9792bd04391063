"""One rule finds a term by its name, and a hint leads to what was asked for."""

import importlib.metadata

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import bqr_models as bqr
from bqr_models.errors import suggestion
from bqr_models.inputs.linear_expression import read_linear
from bqr_models.models.call import call_of

FACTOR = "C(k, contr.treatment(2))"
LEVELS = [f"{FACTOR}[T.1]", f"{FACTOR}[T.3]"]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, z, k = rng.normal(size=300), rng.uniform(1, 5, 300), rng.integers(1, 4, 300)
    return pd.DataFrame({"y": x + k + rng.normal(size=300), "x": x, "z": z, "k": k})


@pytest.fixture(scope="module")
def fit(data):
    formula = f"y ~ x * {FACTOR} + np.log(z)"
    return bqr.fit(formula, data, quantile=[0.3, 0.7], prior="spike_slab", random_seed=1)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        *((name, LEVELS) for name in ("k", "C(k)", FACTOR, "C(k,contr.treatment(2))")),
        ("k[T.3]", LEVELS[1:]),
        ("k:x", [f"x:{level}" for level in LEVELS]),
        ("z", ["np.log(z)"]),
        ("x", ["x"]),
    ],
)
def test_a_name_finds_the_same_coefficients_in_a_test_and_a_plot(fit, name, expected):
    tested = fit.test_slopes(name).loc[name]
    np.testing.assert_allclose(tested, fit.test_slopes(expected).loc["all"])
    figure = fit.plot_forest(name)
    shown = ["".join(each.get_text().split()) for each in figure.axes[0].get_yticklabels()]
    plt.close(figure)
    labels = fit.table(terms=expected).index[: len(expected)]
    assert shown == [each.replace(" ", "") for each in labels]
    assert list(fit.table(terms=labels).index[: len(expected)]) == list(labels)


def test_every_other_method_finds_a_factor_by_its_column(fit, data):
    assert len(fit.plot_inclusion("k").axes[0].get_yticks()) == 2
    assert sum(bool(panel.get_title()) for panel in fit.plot_coefficients("k").axes) == 2
    assert len(fit.plot_trace("k").axes) == 4
    plt.close("all")
    by_alias = fit.contrast("k[T.3] - k[T.1]")
    np.testing.assert_array_equal(by_alias, fit.contrast(f"{LEVELS[1]} - {LEVELS[0]}"))
    model = bqr.models.ald(f"y ~ x + {FACTOR}", data, term_priors={"k": (0, 2)})
    assert call_of(model).regression.predictor.linear.named == ((1, 0, 2), (2, 0, 2))
    with pytest.raises(bqr.InputError, match=r"list .*T\.1.* twice"):
        bqr.models.ald(f"y ~ {FACTOR}", data, prior=bqr.priors.GroupLasso([["k"], LEVELS[:1]]))


@pytest.mark.parametrize("name", ["C(k)", FACTOR, "`k`"])
def test_a_factors_name_finds_its_column(fit, name):
    pd.testing.assert_frame_equal(fit.effects(name), fit.effects("k"))
    assert fit.plot_quantiles(name).axes[0].get_xlabel() == "k"
    assert "k = 3" in fit.plot_quantiles("x", at={name: 3}).get_supxlabel()
    plt.close("all")


def test_a_transformation_is_not_a_name_for_its_column(fit):
    with pytest.raises(bqr.InputError, match="not among the predictors' columns"):
        fit.effects("np.log(z)")


@pytest.mark.filterwarnings("ignore::bqr_models.ConvergenceWarning")
def test_a_grouping_is_found_as_a_formula_may_spell_it(data):
    rows = data.assign(site=np.arange(300) % 10)
    grouped = bqr.fit("y ~ x + (1 | C(site):k)", rows, draws=100, tune=100, random_seed=1)
    for name in ("C(site):k", "k : site", "`site`:C(k)"):
        pd.testing.assert_frame_equal(grouped.group_effects(name), grouped.group_effects())
    with pytest.raises(bqr.InputError, match="factor must be one of 'site:k', not 'site'"):
        grouped.group_effects("site")


def test_a_contrast_takes_either_kind_of_quotation_marks():
    multiples, _ = read_linear('2 * I(g=="a")', ["x", "I(g == 'a')"])
    assert multiples.tolist() == [0, 2]


def test_a_large_factor_is_found_by_its_column(data):
    rows = data.assign(site=np.arange(300) % 50)
    design = call_of(bqr.models.ald("y ~ x + C(site)", rows)).regression.design
    assert design.encoder.indexed
    assert design.term_names.find("site") == [f"C(site)[T.{at}]" for at in range(1, 50)]


def test_a_prior_is_not_moved_to_a_transformed_column(data):
    with pytest.raises(bqr.InputError, match="'z', which is not a slope"):
        bqr.models.ald("y ~ np.log(z)", data, term_priors={"z": (0, 1)})


@pytest.mark.parametrize(
    ("typed", "known"), [("strata", "historical"), ("count", "continuous"), ("thin", "time")]
)
def test_another_word_is_not_suggested(typed, known):
    assert suggestion(typed, [known]) == ""


@pytest.mark.parametrize(("typed", "known"), [("aeg", "age"), ("rn", "rm"), ("wage", "log_wages")])
def test_a_slip_is_corrected(typed, known):
    assert suggestion(typed, [known, "income"]) == f" Did you mean {known!r}?"


@pytest.mark.parametrize(
    ("formula", "options", "hint"),
    [
        ("y ~ x", {"response": "poisson"}, 'Use "count"'),
        ("y ~ I(lag(x, by=k).fillna(0))", {}, "within units, make the column first"),
        ("y ~ ti(x, z)", {}, "Write te"),
        ("y ~ x + I(offset(z))", {}, "An offset is a term of its own"),
    ],
)
def test_what_does_not_exist_is_said_not_to(data, formula, options, hint):
    with pytest.raises(bqr.InputError, match=hint) as caught:
        bqr.fit(formula, data, **options)
    assert "Did you mean" not in str(caught.value)


def test_the_spline_that_replaces_ns_has_as_many_columns_and_no_intercept(data):
    with pytest.raises(bqr.InputError, match="natural spline, write") as caught:
        bqr.models.ald("y ~ ns(x, df=4)", data)
    term = str(caught.value).rpartition("write ")[2].rstrip(".")
    design = call_of(bqr.models.ald(f"y ~ {term}", data)).regression.design
    assert len(design.columns) == np.linalg.matrix_rank(design.columns) == 5


def test_a_lag_is_not_sent_to_center(data):
    with pytest.raises(bqr.InputError, match=r"as a column of the data first, with shift\(\)"):
        bqr.fit("y ~ I(lag(x).fillna(0))", data, random_seed=1).predict(data)


def test_a_fixed_factor_is_not_sent_to_a_group_term(data):
    rows = data.assign(site=np.arange(300) % 50, size=np.arange(300) % 50 // 7)
    with pytest.warns(bqr.DataWarning, match="exactly collinear") as caught:
        bqr.models.ald("y ~ size + C(site)", rows)
    assert "group term" not in str(caught[0].message)


def test_the_package_has_a_version():
    assert bqr.__version__ == importlib.metadata.version("bqr-models")
