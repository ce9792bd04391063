"""Group terms, and factors that are held as codes."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from agreement import ERRORS, assert_same_posterior, careful_nuts

import bqr_models as bqr
from bqr_models.cli.app import run
from bqr_models.inputs.formulas import factor_coding
from bqr_models.inputs.formulas.groups import split_groups
from bqr_models.results.base import analysis_of

QUIET = {"random_seed": 1, "progressbar": False}


def panel(groups=40, size=12):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(groups), size)
    (z, b, slope), x = rng.standard_normal((3, groups)), rng.standard_normal(len(g))
    data = pd.DataFrame({"g": [f"g{each:03}" for each in g], "x": x, "z": z[g], "b": 2 * b[g]})
    data["y"] = 1 + x + data.z + data.b + rng.standard_normal(len(g))
    return data.assign(sloped=data.y + slope[g] * x, h=rng.integers(0, 12, len(g)))


@pytest.fixture(scope="module")
def fit():
    return bqr.fit("y ~ x + z + (1 | g)", panel(), quantile=[0.4, 0.6], **QUIET)


@pytest.mark.parametrize(
    ("right", "rest", "found"),
    [
        ("x + (1 | g)", "x", [("1", ("g",), True)]),
        ("(x || `a b`) + z - 1", "1 + z - 1", [("x", ("a b",), False)]),
        (
            "0 + (1|a/C(b)) + (0 + I(u | v)|c:d)",
            "0",
            [("1", ("a",), True), ("1", ("a", "b"), True), ("0 + I(u | v)", ("c", "d"), True)],
        ),
        ("I(u | v) + (x + z):w", "I(u | v) + (x + z):w", []),
    ],
)
def test_group_terms_are_read_as_in_lme4(right, rest, found):
    left, groups = split_groups(right)
    assert (left.split(), groups) == (rest.split(), found)


def test_orthodont_girls_have_lqmms_median_line():
    girls = bqr.load_dataset("orthodont").query("sex == 'Female'")
    table = bqr.fit("distance ~ I(age - 11) + (1 | subject)", girls, **QUIET).summary()[:2]
    assert (np.abs(table["mean"] - [22.94, 0.44]) < table["adj_sd"]).all()


def test_orthodont_converges_and_says_that_its_groups_are_small():
    data, levels = bqr.load_dataset("orthodont"), [0.1, 0.5, 0.9]
    with pytest.warns(bqr.DataWarning, match="groups of 'subject' are small"):
        found = bqr.fit("distance ~ age + sex + (age | subject)", data, quantile=levels, **QUIET)
    assert len(found.warnings) == 1
    assert "cor(Intercept,age|subject)" in found.summary().loc[0.5].index


def test_effects_and_their_spread_are_recovered(fit):
    truth, effects = panel().groupby("g")["b"].first(), fit.group_effects("g").loc[0.4]
    assert np.corrcoef(effects["mean"], truth)[0, 1] > 0.9
    sd = fit.summary().loc[(0.4, "sd(Intercept|g)")]
    assert abs(sd["mean"] - truth.std()) < 2 * sd["sd"]
    # A group-level slope is known about as well as a regression of the true effects would know it.
    groups = panel().groupby("g").first()
    ideal = np.sqrt(np.polyfit(groups["z"], groups["b"], 1, cov=True)[1][0, 0])
    assert fit.summary().loc[(0.4, "z"), "adj_sd"] == pytest.approx(ideal, rel=0.25)
    assert (fit.learning_rate == 1).all()


def test_levels_share_their_groups_luck(fit):
    assert fit.contrast("z", between=(0.4, 0.6))["sd"].item() < 0.3 * fit.contrast("z")["sd"].min()


def test_a_known_group_has_its_effect_and_a_new_one_a_wider_interval(fit):
    new = pd.DataFrame({"x": 0.0, "z": 0.0, "g": ["g007", "another", None]})
    found, intercept = fit.predict(new)[0.4], fit.coef.loc["Intercept", 0.4]
    effect = fit.group_effects().loc[(0.4, "g007", "Intercept"), "mean"]
    np.testing.assert_allclose(found, [intercept + effect, intercept, intercept])
    sd = fit.summary().loc[(0.4, "sd(Intercept|g)"), "mean"]
    for kind in ("adjusted", "hdi"):
        known, unknown, missing = np.diff(fit.predict_interval(new, 0.4, kind=kind)).ravel()
        assert known < 0.4 * unknown
        np.testing.assert_allclose([unknown, missing], 3.92 * sd, rtol=0.15)
    draws = fit.predict_draws(new)
    np.testing.assert_allclose(draws.mean(("chain", "draw")), fit.predict(new))
    np.testing.assert_allclose(draws.isel(obs=[1]), fit.predict_draws(new[1:2]), atol=1e-12)
    with pytest.raises(bqr.InputError, match="same type"):
        fit.predict(new.assign(g=7))


def test_numbered_groups_are_known_among_labels_that_are_text():
    fit = bqr.fit("y ~ x + (1 | g)", panel().assign(g=lambda d: d.g.str[1:].astype(int)), **QUIET)
    expected = fit.predict({"x": [0.0] * 2, "g": [7, -1]})
    for labels in ([7, "new"], ["7", "new"], ["7.0", "new"]):
        pd.testing.assert_frame_equal(fit.predict({"x": [0.0] * 2, "g": labels}), expected)


def test_a_fit_is_saved_compared_and_reported(fit, tmp_path, capsys):
    fit.save(path := tmp_path / "fit.nc")
    opened = bqr.load(path)
    pd.testing.assert_frame_equal(opened.summary(), fit.summary())
    pd.testing.assert_frame_equal(opened.predict_interval(panel()), fit.predict_interval())
    pooled = bqr.fit("y ~ x + z", panel(), quantile=[0.4, 0.6], **QUIET)
    assert bqr.compare({"pooled": pooled, "groups": fit}).index[0] == "groups"
    assert run(["summary", str(path), "--group-effects", "g"]) == 0
    assert "g039" in capsys.readouterr().out
    (axes,) = fit.plot_groups().axes
    order = fit.group_effects()["mean"].groupby("group").mean().sort_values().index
    assert [each.get_text() for each in axes.get_yticklabels()] == list(order)
    (axes,) = fit.plot_quantiles("x", at={"z": 0}).axes
    for level, line in zip(fit.coef, axes.lines, strict=True):  # those of a typical group
        intercept, slope = fit.coef.loc[["Intercept", "x"], level]
        np.testing.assert_allclose(line.get_ydata(), intercept + slope * line.get_xdata())


@pytest.mark.filterwarnings("ignore::bqr_models.ConvergenceWarning")  # the power may trail
@pytest.mark.slow
def test_huge_group_effects_do_not_slow_a_hamiltonian_move():
    usual, huge = (
        bqr.fit("y ~ x + z + (1 | g)", data, model="lp", **QUIET)
        for data in (panel(), panel().eval("y = y + 2000 * b"))
    )
    assert huge.idata["sample_stats"]["n_steps"].mean() < 4
    one, other = (fit.summary().loc["x", ["mean", "sd", "adj_sd"]] for fit in (usual, huge))
    np.testing.assert_allclose(other, one, rtol=0.2)


def test_holding_out_whole_groups_is_harder():
    options = {"folds": 3, "calibrate": False, **QUIET}
    rows, whole = (
        bqr.cross_validate("y ~ x + (1 | g)", panel(), groups=x, **options) for x in (None, "g")
    )
    assert whole["check_loss"].item() > 1.5 * rows["check_loss"].item()
    assert whole["rows"].item() == 480


def test_a_correlated_slope_does_not_depend_on_where_its_zero_lies():
    data = panel()
    one, other = (
        bqr.fit("sloped ~ x + (x | g)", rows, calibrate=False, **QUIET).predict()
        for rows in (data, data.assign(x=2000 + 10 * data.x))
    )
    np.testing.assert_allclose(one, other, atol=0.1)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("sloped ~ x + z + (x | g)", {}),
        ("y ~ x + (x || g) + (1 | h)", {"quantile": [0.4, 0.6]}),
        ("y ~ z + s(x, k=6) + (1 | g)", {"model": "lp"}),
    ],
)
@pytest.mark.slow
def test_nuts_on_the_declared_model_agrees(formula, options):
    ours = bqr.fit(formula, panel(16, 8), draws=2000, **options, **QUIET)
    theirs = careful_nuts(ours.model, draws=1500)
    names = {"intercept", "beta", "sigma", "sd_g", "sd_h", "cor_g"} & {*ours.idata["posterior"]}
    assert_same_posterior(ours.idata, theirs, names)
    assert bqr.Fit(ours.model, theirs).summary().index.equals(ours.summary().index)


@pytest.mark.slow
def test_the_step_method_fills_in_every_variable():
    model = bqr.models.ald("sloped ~ x + s(z, k=5) + (x | g)", panel(16, 8))
    run = {"chains": 2, "cores": 1, "tune": 300, "quiet": True, "compute_convergence_checks": False}
    theirs = pm.sample(1500, model=model, step=bqr.step_methods(model), random_seed=1, **run)
    assert_same_posterior(bqr.sample(model, **QUIET).idata, theirs, ["beta", "sd_g"])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + (1 | one)", {}, "'one' has one group"),
        ("y ~ x * (1 | g)", {}, "can only be added"),
        ("y ~ x + (1 | g + h)", {}, "For crossed groups"),
        ("y ~ (1 | g) + (x | g)", {}, "in two terms"),
        ("y ~ x + (1 | firm)", {}, "no column 'firm'"),
        ("y ~ x + (s(x) | g)", {}, "ordinary terms"),
        ("y ~ x + (1 | g)", {"model": "two_piece"}, "priors of two_piece do not cover"),
        ("y ~ x + (1 | g)", {"historical": panel()}, "does not go with group terms"),
    ],
)
def test_what_cannot_be_fitted_says_why(formula, options, message):
    with pytest.raises(bqr.InputError, match=message):
        bqr.fit(formula, panel().assign(one=1), **options)


@pytest.mark.parametrize("formula", ["y ~ x + (1 | g)", "y ~ s(x)"])
def test_point_estimates_refuse(formula):
    with pytest.raises(bqr.InputError, match="Group terms and smooths need"):
        bqr.emvs(formula, panel())


def test_dask_refuses_groups():
    with pytest.raises(bqr.InputError, match="Group terms need every row in memory"):
        bqr.fit("y ~ s(x) + (1 | g)", dd.from_pandas(panel(), 2))


def test_missing_labels_are_dropped_and_single_rows_are_named():
    data = panel().assign(g=lambda d: d.g.mask(d.index < 3), row=range(480))
    with pytest.warns(bqr.DataWarning, match="3 of 480 rows have missing values in 'g'"):
        assert bqr.fit("y ~ x + (1 | g)", data, **QUIET).nobs == 477
    with pytest.warns(Warning) as caught:  # noqa: PT030 (it may not converge either)
        bqr.fit("y ~ x + (1 | row)", data, calibrate=False, draws=50, tune=50, **QUIET)
    assert any("has one row" in str(each.message) for each in caught)


@pytest.fixture(scope="module")
def both_forms():
    options = {"quantile": [0.4, 0.6], "draws": 3000, **QUIET}
    data = panel(60, 30).assign(x=lambda d: d.x + d.b)
    coded = bqr.fit("y ~ h + g + x", data, **options)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(factor_coding, "_FEWEST_INDEXED", 1000)
        return coded, bqr.fit("y ~ h + g + x", data, **options), data


def test_a_factor_as_codes_has_the_posterior_of_its_dummies(both_forms):
    coded, dense, data = both_forms
    assert [len(analysis_of(x).regression.design.columns) for x in (coded, dense)] == [3, 62]
    assert_same_posterior(coded.idata, dense.idata)
    assert coded.summary().index.equals(dense.summary().index)
    np.testing.assert_allclose(
        coded.predict(data[::7]), dense.predict(data[::7]), atol=ERRORS * 0.01
    )
    assert coded.waic().value == pytest.approx(dense.waic().value, abs=5)


def test_a_factor_as_codes_has_the_intervals_of_its_dummies(both_forms, tmp_path):
    coded, dense, data = both_forms
    for table in (
        lambda fit: fit.summary()["adj_sd"].dropna(),
        lambda fit: fit.effects()["sd"],
        lambda fit: fit.contrast("g[T.g003] - g[T.g004] + x", between=(0.4, 0.6))["sd"],
        lambda fit: np.diff(fit.predict_interval(data[::30], 0.4)),
    ):
        ratios = np.log(np.asarray(table(coded)) / np.asarray(table(dense)))
        assert np.abs(ratios).max() < 0.3
        assert abs(ratios.mean()) < 0.15
    np.testing.assert_allclose(
        np.diag(coded.covariance()), coded.summary()["adj_sd"].dropna() ** 2, rtol=0.02
    )
    assert coded.test_slopes().index.tolist() == ["h", "x", "all"]
    assert coded.test_slopes("g").loc["g", "df"] == 59
    coded.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bqr.load(tmp_path / "fit.nc").summary(), coded.summary())
    assert {"h", "x"} <= {x.get_text() for x in coded.plot_forest().axes[0].get_yticklabels()}


def test_many_levels_are_fitted_or_refused_with_the_reason():
    data = panel(1500, 8)
    short = {"draws": 20, "tune": 20, "chains": 1, **QUIET}
    with pytest.warns(bqr.ConvergenceWarning):
        assert "rows are not shown" in repr(bqr.fit("y ~ x + g", data, sampler="screened", **short))
    with pytest.raises(bqr.InputError, match=r"limit of 1,000.*The limit is 100,000"):
        bqr.fit("y ~ x + g", data, model="lp")
    with pytest.warns(bqr.DataWarning, match="collinear with the factor 'g'.*'z'"):
        bqr.models.ald("y ~ x + z + g", data)
