"""``fe()``: a factor under most models, and a group term with unit means under ``joint``."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bqr_models as bqr
from bqr_models.models.call import Call

QUICK = {"draws": 300, "tune": 200, "chains": 1, "random_seed": 1}
EVENT = "C(year, Treatment(2003)):treated"
pytestmark = pytest.mark.filterwarnings("ignore::bqr_models.ConvergenceWarning")


def panel(units=80, years=5, kept=0.8):
    """An unbalanced panel whose median rises by 1 with x, which goes with both sets of effects."""
    rng = np.random.default_rng(0)
    unit, year = np.divmod(np.arange(units * years), years)
    effect = rng.exponential(size=units)[unit] + rng.exponential(size=years)[year]
    x = effect + rng.uniform(0, 3, len(unit))
    y = 2 * effect + x + 0.5 * rng.normal(size=len(unit))
    columns = {"unit": unit, "year": 2001 + year, "treated": unit % 2, "age": year + unit % 7}
    data = pd.DataFrame({"y": y, "x": x, "w": rng.uniform(0.5, 3, len(unit)), **columns})
    return data[rng.random(len(data)) < kept]


def design_of(formula, data, model=bqr.models.joint, **options):
    return Call.of(model, formula, data, **options).regression.design


@pytest.fixture(scope="module")
def joint():
    return bqr.fit("y ~ x + fe(unit, year)", panel(), model="joint", quantile=0.5, **QUICK)


@pytest.mark.parametrize("units", [20, 80], ids=["columns", "codes"])
def test_under_ald_it_is_a_factor_whose_levels_are_left_out(units, tmp_path):
    data = panel(units)
    fit = bqr.fit("y ~ x + fe(unit, year)", data, **QUICK | {"draws": 1500})
    with warnings.catch_warnings(action="ignore"):  # of its small levels
        dummies = bqr.fit("y ~ x + C(unit) + C(year)", data, **QUICK | {"draws": 1500})
    slope = dummies.summary().loc["x"]
    assert fit.coef["x"] == pytest.approx(slope["mean"], abs=0.5 * slope["sd"])
    assert np.abs(fit.predict(data) - dummies.predict(data)).mean().item() < 0.05
    assert list(fit.summary().index) == ["Intercept", "x", "sigma"]
    assert list(fit.covariance()) == ["Intercept", "x"]
    assert list(fit.effects().index) == list(fit.select().index) == ["x"]
    assert f"{units} fixed effects of unit" in repr(fit)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bqr.load(tmp_path / "fit.nc").predict(data), fit.predict(data))
    with pytest.raises(bqr.InputError, match="which the fit has not seen"):
        fit.predict(data.assign(unit=-1))


@pytest.mark.parametrize("units", [40, 80], ids=["columns", "codes"])
def test_ald_warns_of_a_short_panel_in_a_tail(units):
    with pytest.warns(bqr.DataWarning) as caught:
        bqr.fit("y ~ x + fe(unit)", panel(units), quantile=0.9, **QUICK)
    assert any('Use model="joint" with fe(unit)' in str(each.message) for each in caught)


@pytest.mark.parametrize("years", [5, 30], ids=["dummies", "crossed"])
def test_the_means_give_the_weighted_within_estimator(years):
    data = panel(40, years, kept=0.5)
    design = design_of("y ~ x + fe(unit, year)", data, weights="w")
    dummies = pd.get_dummies(data[["unit", "year"]].astype(str)).to_numpy(float).T

    def last_slope(columns):
        root = np.sqrt(data["w"].to_numpy())
        return np.linalg.lstsq((columns * root).T, data["y"] * root)[0][-1]

    assert len(design.random_indices) == 1 + (years > 25)
    within = last_slope(np.vstack([dummies, data["x"]]))
    assert last_slope(design.columns) / design.scales[-1] == pytest.approx(within, rel=1e-8)


def test_the_means_do_not_depend_on_the_rows_order_or_on_units():
    data = panel(40, 30, kept=0.5)
    other = data.sample(frac=1, random_state=0).eval("x = 1e6 * x + 1e9")
    first, second = (design_of("y ~ x + fe(unit) + fe(year)", each) for each in (data, other))
    np.testing.assert_allclose(second.columns_of(other.sort_index())[1], first.columns, atol=1e-6)


def test_joint_compares_within_units(joint):
    assert joint.coef["x"] == pytest.approx(1, abs=0.16)
    assert list(joint.summary().index) == ["Intercept", "x", "sd(Intercept|unit)"]
    assert joint.effects().loc["x", "mean"] == pytest.approx(joint.coef["x"])
    assert list(joint.effects().index) == ["x"]


def test_a_known_unit_keeps_its_fitted_means(joint, tmp_path):
    data = panel()
    some = data.iloc[[50, 3]]
    np.testing.assert_allclose(joint.predict(some), joint.predict().loc[some.index])
    moved = joint.predict(some.eval("x = x + 0.1")) - joint.predict(some)
    np.testing.assert_allclose(moved, 0.1 * joint.coef["x"])
    joint.save(tmp_path / "fit.nc")
    np.testing.assert_allclose(bqr.load(tmp_path / "fit.nc").predict(some), joint.predict(some))


def test_a_new_unit_is_predicted_from_its_own_row_and_its_interval_covers(joint):
    data = panel().eval("unit = unit + 1000")
    np.testing.assert_allclose(joint.predict(data.iloc[:1]), joint.predict(data).iloc[:1])
    ends = joint.predict_response(data, prob=0.9)
    assert 0.84 < data["y"].between(ends["lower"], ends["upper"]).mean() < 0.97
    assert joint.predict(data.assign(x=np.nan)).isna().all().item()


@pytest.mark.parametrize("model", [bqr.models.ald, bqr.models.joint])
@pytest.mark.parametrize("terms", [EVENT, EVENT.replace(":", "*")])
def test_an_event_study_keeps_its_reference_period(model, terms):
    design = design_of(f"y ~ {terms} + fe(unit, year)", panel(), model)
    years = [f"C(year, Treatment(2003))[T.{x}]:treated" for x in (2001, 2002, 2004, 2005)]
    assert list(design.terms) == ["treated"] * (model is bqr.models.joint) + years


@pytest.mark.parametrize(
    ("model", "outcome"), [(bqr.models.ald, "left out"), (bqr.models.joint, "may be confounded")]
)
def test_terms_that_the_effects_absorb_are_named(model, outcome):
    with pytest.warns(bqr.DataWarning, match=f"within the units of 'unit': 'treated'.*{outcome}"):
        design_of("y ~ x + treated + fe(unit)", panel(), model)
    with pytest.warns(bqr.DataWarning, match="collinear with the fixed effects: 'age'"):
        design_of("y ~ x + age + fe(unit, year)", panel(), model)


@pytest.mark.parametrize("formula", ["y ~ lag(y, by=unit)", "lead(y, 1, by=unit) ~ x + y"])
def test_the_responses_own_past_warns_in_a_short_panel(formula):
    with pytest.warns(bqr.DataWarning, match="response's own past, and a typical unit has only 4"):
        design_of(f"{formula} + fe(unit)", panel(kept=1))
    design_of("y ~ lag(x, by=unit) + fe(unit)", panel(kept=1))
    design_of(f"{formula} + fe(unit)", panel(12, 40, kept=1))


def test_it_goes_with_other_terms():
    data = panel()[["y", "x", "unit"]]
    assert design_of("y ~ . + fe(unit)", data).terms == ("x",)
    assert design_of("y ~ x + (x | unit) + fe(unit)", data).names[1] == "mean(x|unit)"
    smooth = design_of("y ~ s(x) + fe(unit)", data)
    assert smooth.encoder.of_fixed_effects.sum() == 1
    np.testing.assert_allclose(smooth.columns_of(data)[1], smooth.columns, atol=1e-10)


def test_a_function_of_the_callers_keeps_its_name():
    def fe(values):
        return values**2

    assert Call.of(bqr.models.ald, "y ~ fe(x)", panel()).regression.design.terms == ("fe(x)",)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x | unit + year", r"write 'y ~ x \+ fe\(unit, year\)'"),
        ("y ~ i(year, treated)", "For an event study"),
        ("y ~ x + fe(unit:year)", "must name columns"),
        ("y ~ x + fe(3)", "must name a column"),
        ("y ~ x + fe(units)", "Did you mean 'unit'"),
        ("y ~ x:fe(unit)", "cannot be in an interaction"),
    ],
)
def test_other_spellings_get_ours(formula, message):
    with pytest.raises(bqr.InputError, match=message):
        bqr.fit(formula, panel())


@pytest.mark.slow
def test_cross_validation_holds_out_whole_units():
    given = {"model": "joint", "cluster": "unit", "folds": 2, "quantile": 0.5, **QUICK}
    losses = bqr.cross_validate("y ~ x + fe(unit, year)", panel(), **given)
    assert np.isfinite(losses.to_numpy(float)).all()


@pytest.mark.slow
@pytest.mark.parametrize("model", [bqr.models.ald, bqr.models.joint])
def test_the_declared_model_has_the_sampled_variables(model):
    declared = model("y ~ x + fe(unit, year)", panel())
    fit = bqr.sample(declared, **QUICK)
    assert {each.name for each in declared.free_RVs} <= {*fit.idata["posterior"]}
    assert "fe" in declared.named_vars
