"""Responses that the joint model sees only as ranges: intervals, counts and rounded values."""

import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from agreement import assert_same_posterior
from calibration import small_table
from test_calibration import PRIORS, assert_calibrated, kernel_faults
from typer.testing import CliRunner

import bqr_models as bqr
from bqr_models.cli.app import app
from bqr_models.inference.draws.predictive import fitted_chances
from bqr_models.likelihoods.joint import Joint
from bqr_models.models.call import Call
from bqr_models.results.base import analysis_of
from bqr_models.terms import penalised

QUIET = {"model": "joint", "random_seed": 1, "progressbar": False}
SHORT = QUIET | {"chains": 2, "tune": 200, "draws": 300}
BETWEEN = bqr.Interval(upper="hi")
short_chains = pytest.mark.filterwarnings("ignore::bqr_models.ConvergenceWarning")


def inspected(rows=200):
    """Rows of which a tenth each are exact, censored below and censored above."""
    rng = np.random.default_rng(0)
    x, noise, phase = rng.uniform(0, 2, rows), rng.standard_normal(rows), rng.random(rows)
    y, kind = 1 + x + (0.7 + 0.3 * x) * noise, np.arange(rows) % 10
    lo = np.floor(y - phase) + phase
    hi = np.select([kind == 0, (kind < 3) & (y > 2)], [y, np.inf], lo + 1)
    lo = np.select([kind == 0, (kind < 3) & (y <= 2)], [y, -np.inf], lo)
    lo, hi = np.where(np.isinf(hi), 2, lo), np.where(np.isinf(lo), 2, hi)
    return pd.DataFrame({"x": x, "y": y, "lo": lo, "hi": hi, "g": np.arange(rows) // 5})


def ranges(formula, data, response=BETWEEN):
    regression = Call.of(bqr.models.joint, formula, data, response=response).regression
    return regression.response.ranges(regression.data)


@pytest.fixture(scope="module")
def fit():
    data = inspected().replace([np.inf, -np.inf], np.nan)
    return bqr.fit("lo ~ x", data, response=BETWEEN, **QUIET)


def test_an_end_that_is_infinite_or_missing_is_open():
    data = inspected()
    expected = data[["lo", "hi"]].to_numpy().T
    gaps = data.replace([np.inf, -np.inf], np.nan)
    for table in (data, gaps, gaps.convert_dtypes()):
        np.testing.assert_array_equal(ranges("lo ~ x", table), expected)
    times = np.exp(data[["lo", "hi"]]).replace(np.inf, np.nan).assign(x=data["x"])
    found = ranges("np.log(lo) ~ .", times, bqr.Interval(upper="np.log(hi)"))
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_a_row_with_no_end_is_dropped_and_gaps_among_infinities_are_doubted():
    data = inspected()
    data.loc[5, ["lo", "hi"]] = -np.inf, np.inf
    with pytest.warns(bqr.DataWarning, match="1 of 200 rows have missing values"):
        assert ranges("lo ~ x", data).shape == (2, 199)
    with pytest.warns(bqr.DataWarning, match="'hi' has infinities, and also 1 missing"):
        ranges("lo ~ x", inspected().assign(hi=lambda d: d.hi.mask(d.index == 5)))


def test_ends_that_single_precision_reversed_are_exact():
    data = inspected().assign(lo=lambda d: d.y, hi=lambda d: d.y.astype(np.float32))
    lower, upper = ranges("lo ~ x", data)
    assert 0 <= (upper - lower).min() <= (upper - lower).max() < 1e-6


def test_upper_ends_on_another_scale_are_noticed():
    times = np.exp(inspected()[["x", "lo", "hi"]])
    with pytest.warns(bqr.DataWarning, match="'hi' seems to be on the scale of 'lo'"):
        ranges("np.log(lo) ~ x", times)


@pytest.mark.parametrize(
    ("change", "upper", "message"),
    [
        ({"hi": lambda d: d.hi.mask(d.index == 7, -9)}, "hi", "1 of 200 .* reversed.* row 7"),
        ({"lo": np.inf}, "hi", "reversed or empty"),
        ({"hi": np.inf, "lo": lambda d: d.y}, "hi", "No row has a finite upper end"),
        ({"hi": "late"}, "hi", "must be numbers, but 'hi' is 'late'"),
        ({"lo": 0.0, "hi": 1.0}, "hi", "nothing of the spread"),
        ({}, "np.log(hi - 1)", "undefined in"),
        ({}, "high", "no column 'high'"),
        ({}, 3.0, "name of a column"),
    ],
)
def test_bad_intervals_are_refused(change, upper, message):
    with pytest.raises(bqr.InputError, match=message):
        ranges("lo ~ x", inspected().assign(**change), bqr.Interval(upper=upper))


def test_a_fit_describes_and_predicts_the_value_itself(fit):
    data = inspected()
    assert not fit.warnings
    assert "20 exact, 140 in intervals" in " ".join(str(fit).split())
    inside = data["y"].between(*fit.predict_response(data[["x"]])[["lower", "upper"]].T.to_numpy())
    assert inside.mean() == pytest.approx(0.9, abs=0.085)
    chances = fitted_chances(analysis_of(fit).whole)
    np.testing.assert_allclose(np.quantile(chances, [0.1, 0.5, 0.9]), [0.1, 0.5, 0.9], atol=0.08)


def test_the_plot_draws_each_closed_interval(fit):
    (lines,) = [x for x in fit.plot_quantiles().axes[0].collections if hasattr(x, "get_segments")]
    np.testing.assert_allclose(np.ptp(lines.get_segments(), axis=1), [[0, 1]] * 140)


def test_the_plots_name_both_ends(fit):
    assert fit.plot_quantiles().axes[0].get_ylabel() == "value in [lo, hi]"


def test_a_saved_fit_keeps_its_open_ends(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    again = bqr.load(tmp_path / "fit.nc")
    assert str(again) == str(fit)
    assert again.waic().value == pytest.approx(fit.waic().value)


@pytest.mark.slow
@short_chains
def test_criteria_compare_only_the_same_intervals(fit):
    data = inspected()
    flat = bqr.fit("lo ~ 1", data, response=BETWEEN, **SHORT)
    assert bqr.compare({"flat": flat, "x": fit}, criterion="waic").index[0] == "x"
    opened = data.assign(hi=data["hi"].mask(data.index == 0, np.inf))
    other = bqr.fit("lo ~ 1", opened, response=BETWEEN, **SHORT)
    with pytest.raises(bqr.InputError, match="intervals differ at row 0"):
        bqr.compare({"other": other, "x": fit})
    with pytest.raises(bqr.InputError, match="by its probability"):
        bqr.cross_validate("lo ~ x", data, model="joint", response=BETWEEN)


@short_chains
def test_a_level_inside_the_lowest_bracket_is_hidden():
    data = inspected(400).assign(lo=lambda d: np.where(d.y < 2, -9, np.floor(2 * d.y) / 2))
    data["hi"] = np.maximum(data["lo"] + 0.5, 2)
    with pytest.warns(bqr.DataWarning, match="hides the level 0.1:"):
        bqr.fit("lo ~ 1", data, response=BETWEEN, quantile=[0.1, 0.75], **SHORT)


@short_chains
def test_a_count_is_predicted_on_its_steps():
    data = pd.DataFrame({"y": np.random.default_rng(0).poisson(4, 400)})
    counts = bqr.fit("y ~ 1", data, response="count", **SHORT)
    chances = counts.predict_cdf(data[:1], [-1, 2, 2.9, 5]).to_numpy()
    assert chances[0] == 0
    assert chances[1] == chances[2]
    np.testing.assert_allclose(chances[2:], [np.mean(data["y"] <= x) for x in (2, 5)], atol=0.05)
    assert counts.predict_response(data[:1], prob=0.7).to_numpy().tolist() == [[2, 4, 6]]


def test_the_command_line_takes_intervals(tmp_path):
    inspected().to_csv(path := tmp_path / "rows.csv", index=False)
    given = ["fit", str(path), "lo ~ x", "--model", "joint", "--response", "interval"]
    done = CliRunner().invoke(app, [*given, "--upper", "hi", "--format", "json", "--seed", "1"])
    assert len(json.loads(done.stdout)) == 10
    assert "needs --upper" in str(CliRunner().invoke(app, given).exception)


@pytest.mark.slow
def test_shrinking_ranges_and_huge_ends_change_nothing(fit):
    data, long = inspected(), QUIET | {"draws": 1500}
    exact = bqr.fit("y ~ x", data, **long)
    narrow = bqr.fit("y ~ x", data, response=bqr.Interval(upper="y + 1e-10"), **long)
    rounded = bqr.fit("np.round(y, 3) ~ x", data, response=bqr.Rounded(0.001), **long)
    for other, width in [(narrow, 1e-10), (rounded, 1e-3)]:
        assert_same_posterior(exact.idata, other.idata)
        assert other.waic().value == pytest.approx(exact.waic().value - 400 * np.log(width), abs=2)
    huge = bqr.fit("lo ~ x", data.replace(np.inf, 1e30), response=BETWEEN, **QUIET)
    assert_same_posterior(fit.idata, huge.idata, ("beta",))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_weights_count_copies_and_an_offset_moves_both_ends():
    data = inspected().assign(w=lambda d: 1 + d.index % 2)
    copies = bqr.fit("lo ~ x", data.loc[data.index.repeat(data["w"])], response=BETWEEN, **QUIET)
    moved = data.assign(lo=data["lo"] + data["g"] / 40, hi=data["hi"] + data["g"] / 40)
    weights = {"weights": "w", "weight_type": "frequency"}
    weighted = bqr.fit("lo ~ x + offset(g / 40)", moved, response=BETWEEN, **weights, **QUIET)
    assert_same_posterior(copies.idata, weighted.idata)


#: name: (the formula, the response)
CASES = {
    "interval": ("lo ~ x0 + x1", BETWEEN),
    "count": ("np.floor(np.exp(y)) ~ x0 + x1", "count"),
    "rounded": ("np.round(y) ~ x0 + s(x1, k=5) + (1 | g)", bqr.Rounded(1)),
}


def small_model(name):
    (formula, response), ends = CASES[name], inspected(24)
    table = small_table(24, 2).assign(lo=ends["lo"] - 1.5, hi=ends["hi"] - 1.5, g=ends["g"])
    priors = {"intercept_prior": (0.5, 1.0), "log_sigma_prior": (-0.7, 0.4)}
    return bqr.models.joint(formula, table, response=response, prior=PRIORS[0], **priors)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=pytest.mark.exhaustive if x != "interval" else ()) for x in CASES],
)
def test_the_sampler_is_calibrated(name, monkeypatch):
    monkeypatch.setattr(penalised, "_FREE_SD", 2.0)
    monkeypatch.setattr(penalised, "_SD_SCALE", 1.0)
    assert_calibrated(kernel_faults(small_model(name), "gibbs", replications=150))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_calibration_notices_ranges_taken_for_their_middles(monkeypatch):
    right = Joint._in_ranges
    monkeypatch.setattr(Joint, "_in_ranges", lambda *x: (*right(*x)[:2], np.zeros(24)))
    table = small_table(24, 2).assign(y=lambda d: 2 * d.y.round())
    priors = {"intercept_prior": (0.5, 1.0), "log_sigma_prior": (-0.7, 0.4), "prior": PRIORS[0]}
    model = bqr.models.joint("y ~ x0", table, response=bqr.Rounded(2), **priors)
    assert not kernel_faults(model, "gibbs", replications=60).empty


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::bqr_models.DataWarning")  # of so few rows
@pytest.mark.parametrize("name", ["interval", "count"])
def test_the_sampler_agrees_with_nuts(name):
    model = small_model(name)
    ours = bqr.sample(model, draws=2000, random_seed=1, progressbar=False)
    run = {"chains": 2, "cores": 1, "quiet": True, "compute_convergence_checks": False}
    theirs = pm.sample(1500, model=model, target_accept=0.9, random_seed=1, **run)
    assert_same_posterior(ours.idata, theirs, ("intercept", "beta", "sigma", "scale_steps"))
