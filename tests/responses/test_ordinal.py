"""Ordered categories, between cut points of a latent response."""

import functools

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pymc as pm
import pytest
from agreement import assert_same_posterior, careful_nuts
from calibration import draw_declared, find_faults, run_kernel, small_table
from scipy import stats

import bqr_models as bqr
from bqr_models import priors
from bqr_models.cli.app import run as command
from bqr_models.likelihoods import ordinal
from bqr_models.models.call import Call
from bqr_models.terms import penalised

LABELS = ["poor", "fair", "good", "great"]
RUN = {"random_seed": 1}
NAMES = ["intercept", "beta", "cut_point"]


def rated(count, growth=0.0):
    rng = np.random.default_rng(0)
    x, error = rng.normal(size=(2, count))
    z = rng.uniform(-1.5, 1.5, count)
    code = np.digitize(x + z + (1 + growth * z) * error, [-1, 0, 1.2])
    stars = pd.Categorical.from_codes(code, LABELS, ordered=True)
    return pd.DataFrame({"stars": stars, "code": code, "x": x, "z": z, "g": np.arange(count) % 12})


@pytest.fixture(scope="module")
def rows():
    return rated(400)


@pytest.fixture(scope="module")
def fit(rows):
    return bqr.fit("stars ~ x + z", rows, response="ordinal", quantile=[0.25, 0.75], **RUN)


def error_cdf(errors, level):
    """Use SciPy's asymmetric Laplace distribution."""
    scale = (level * (1 - level)) ** -0.5
    return stats.laplace_asymmetric.cdf(errors, (level / (1 - level)) ** 0.5, scale=scale)


def test_the_posterior_is_that_of_quadrature():
    counts, level = np.array([14, 6, 20]), 0.3
    data = {"y": np.repeat([0, 1, 2], counts)}
    found = bqr.fit("y ~ 1", data, response="ordinal", quantile=level, random_seed=1).summary()
    mu, log_width = np.meshgrid(np.linspace(-4, 5, 300), np.linspace(-3, 2.5, 300))
    low, high = error_cdf(-mu, level), error_cdf(np.exp(log_width) - mu, level)
    errors_sd = np.sqrt(1 - 2 * level + 2 * level**2) / (level * (1 - level))
    density = low**14 * (high - low) ** 6 * (1 - high) ** 20 * stats.norm.pdf(mu, 0, 20 * 8**0.5)
    density *= stats.norm.pdf(log_width, np.log(4 * errors_sd / 3), 1.5)
    for (_, row), values in zip(found.iterrows(), [mu, np.exp(log_width)], strict=True):
        mean = np.average(values, weights=density)
        sd = np.sqrt(np.average((values - mean) ** 2, weights=density))
        assert row["mean"] == pytest.approx(mean, abs=4.5 * sd / row["ess_bulk"] ** 0.5)
        assert row["sd"] == pytest.approx(sd, rel=0.12)


def test_probabilities_and_criteria_follow_from_the_draws(fit, rows):
    draws = fit.idata["posterior"].sel(tau=0.75)
    mu = draws["intercept"].values[..., None] + draws["beta"].values @ rows[["x", "z"]].T.to_numpy()
    cuts = np.pad(draws["cut_point"].values, [(0, 0), (0, 0), (1, 0)])
    below = error_cdf(cuts[..., None, :] - mu[..., None], 0.75)
    chances = np.diff(below, prepend=0, append=1)
    found = fit.predict_proba(rows)[0.75]
    assert found.columns.tolist() == LABELS
    np.testing.assert_allclose(found, chances.mean(axis=(0, 1)), atol=1e-12)
    own = chances[..., np.arange(len(rows)), rows["code"]]
    waic = -2 * (np.log(own.mean(axis=(0, 1))) - np.log(own).var(axis=(0, 1))).sum()
    assert fit.waic().by_level.at[0.75, "value"] == pytest.approx(waic, rel=1e-4)
    log_score = -np.log(own.mean(axis=(0, 1))).mean()
    assert fit.score(rows).at[0.75, "log_score"] == pytest.approx(log_score)


def test_predictions_are_labels(fit, rows):
    new = rows.assign(x=rows["x"].mask(rows.index == 0))
    labels, ends = fit.predict(new), fit.predict_interval(new)
    assert (labels.dtypes == rows["stars"].dtype).all()
    assert labels.iloc[0].isna().all()
    assert ends.iloc[0].isna().all()
    labels, ends, rows = labels[1:], ends[1:], rows[1:]
    assert (labels[0.25] <= labels[0.75]).all()
    for level in labels:
        truth = np.digitize(rows["x"] + rows["z"] + stats.norm.ppf(level), [-1, 0, 1.2])
        lower, middle, upper = (
            x.cat.codes for x in (ends[level, "lower"], labels[level], ends[level, "upper"])
        )
        assert ((lower <= middle) & (middle <= upper)).all()
        assert np.mean(middle == truth) > 0.85
        assert np.mean((lower <= truth) & (truth <= upper)) > 0.95 > np.mean(lower == upper) > 0.5
    assert set(np.unique(fit.predict_draws(rows[:20]))) == {0, 1, 2, 3}


def test_the_summary_has_the_cut_points(fit):
    table = fit.summary().loc[0.25]
    assert table.index[3:].tolist() == ["cut_point[fair|good]", "cut_point[good|great]"]
    assert ((table["adj_sd"] / table["sd"]).between(0.7, 1.4)).all()
    with pytest.warns(bqr.DataWarning, match="own latent scale"):
        fit.test_slopes()
    assert "poor < fair < good < great; cut_point[poor|fair] is 0" in str(fit)


@pytest.mark.parametrize("count", [300, 1500])
def test_effects_are_in_steps(count):
    rows = rated(count).assign(high=lambda table: table["z"] > 0)
    fit = bqr.fit("code ~ x + high", rows, response="ordinal", **RUN)
    some = [fit.predict_draws(rows.assign(high=x), continuous=True) for x in (False, True)]
    changes, found = (some[1] - some[0]).mean("obs"), fit.effects("high").iloc[0]
    assert found["mean"] == pytest.approx(float(changes.mean()), abs=0.1 * found["sd"])
    assert found["sd"] == pytest.approx(float(changes.std()), rel=0.3)


def test_any_table_that_has_an_order_gives_one_fit(rows):
    text, x = rows["stars"].astype(str).tolist(), rows["x"].to_numpy()
    padded = ["awful", "poor", "fair", "so-so", "good", "great"]
    arrow = pa.DictionaryArray.from_arrays(rows["code"].to_numpy(), LABELS, ordered=True)
    given = [
        (rows, "ordinal"),
        (pl.DataFrame({"stars": pl.Series(text, dtype=pl.Enum(LABELS)), "x": x}), "ordinal"),
        (pa.table({"stars": arrow, "x": x}), "ordinal"),
        ({"stars": pd.Categorical(text, padded, ordered=True), "x": x}, "ordinal"),
        ({"stars": text, "x": x}, bqr.Ordinal(padded)),
        ({"stars": -rows["code"], "x": x}, bqr.Ordinal(["0", "-1", -2, -3.0])),
        ({"stars": rows["code"] ** 2, "x": x}, "ordinal"),
    ]
    fits = [bqr.fit("stars ~ x", data, response=response, **RUN) for data, response in given]
    for each in fits[1:]:
        np.testing.assert_array_equal(each.predict_proba(), fits[0].predict_proba())
    assert (fits[-1].predict()[0.5] == fits[0].predict()[0.5].cat.codes ** 2).all()


def test_two_categories_are_a_binary_response(rows):
    fits = [
        bqr.fit("I(code > 1) ~ x", rows, response=x, random_seed=1) for x in ("ordinal", "binary")
    ]
    assert_same_posterior(*(each.idata for each in fits), NAMES[:2])
    np.testing.assert_allclose(fits[0].predict_proba()[1], fits[1].predict_proba()[0.5], atol=0.01)
    assert fits[0].summary().index.tolist() == ["Intercept", "x"]
    assert fits[0].effects().at["x", "lower"] > 0 == fits[0].predict_interval().min(axis=None)


def test_weights_count_copies_and_an_offset_moves_the_slope(rows):
    run = {"response": "ordinal", "random_seed": 1}
    twice = bqr.fit("stars ~ x", pd.concat([rows, rows[:150]]), **run)
    weights = {"weights": 1 + (rows.index < 150), "weight_type": "frequency"}
    found = bqr.fit("stars ~ x + offset(70 + 2 * x)", rows, **weights, **run).idata["posterior"]
    found = found.to_dataset().assign(intercept=found["intercept"] + 70, beta=found["beta"] + 2)
    assert_same_posterior(found, twice.idata, NAMES)


def test_the_plot_across_levels_says_that_their_scales_differ(rows):
    fit = bqr.fit("code ~ x + z", rows, response="ordinal", quantile=[0.4, 0.6], **RUN)
    assert "own latent scale" in fit.plot_coefficients().legends[0].get_title().get_text()


def test_it_is_saved_plotted_and_cross_validated(fit, rows, tmp_path):
    fit.save(tmp_path / "fit.nc")
    again = bqr.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(again.predict_interval(rows[:5]), fit.predict_interval(rows[:5]))
    assert [x.get_text() for x in fit.plot_quantiles("x").axes[0].get_yticklabels()] == LABELS
    # One fold lacks the lowest category, and so has other codes.
    rare = rows.assign(code=np.where(rows.index == rows["x"].argmin(), -1, rows["code"]))
    losses = [
        bqr.cross_validate("code ~ x + z", x, response="ordinal", folds=2, **RUN).iloc[0, 0]
        for x in (rare, rows)
    ]
    assert losses[0] == pytest.approx(losses[1], rel=0.15)


def test_the_command_line_takes_the_order(rows, tmp_path):
    table, saved, out = (str(tmp_path / x) for x in ("rows.csv", "fit.nc", "out.csv"))
    rows.to_csv(table, index=False)
    order = ["--response", "ordinal", "--order", ", ".join(LABELS)]
    assert not command(["fit", table, "stars ~ x + z", *order, "--output", saved])
    assert not command(["predict", saved, "--probability", "--output", out])
    assert pd.read_csv(out).columns[1:].tolist() == [f"probability_{x}" for x in LABELS]
    assert not command(["predict", saved, "--interval", "--output", out])
    assert set(pd.read_csv(out)["q0.5_upper"]) == set(LABELS)


def test_a_spread_that_changes_gets_a_warning():
    with pytest.warns(bqr.DataWarning, match="slopes are biased.*spread changes with .*'z'"):
        bqr.fit("stars ~ x + z", rated(1000, growth=0.6), quantile=0.8, response="ordinal", **RUN)


@pytest.mark.slow
def test_separation_gets_a_warning(rows):
    run = {"response": "ordinal", **RUN}
    top = rows.assign(best=(rows["code"] == 3) & (rows.index % 3 == 0))
    with pytest.warns(Warning) as caught:  # noqa: PT030 (the chains may warn too)
        bqr.fit("stars ~ x + best", top, **run)
    assert "separated by 'best'" in str(caught[0].message)
    with pytest.warns(Warning) as caught:  # noqa: PT030
        bqr.fit("np.digitize(x, [-1, 1]) ~ x + z", rows, **run)
    assert "separated by 'x'" in str(caught[0].message)


def test_a_fit_that_is_off_its_level_gets_a_warning():
    rows = rated(3000)
    # The lowest category owes nothing to the predictors, so no one slope serves every cut point.
    rows["code"] = np.where(rows.index % 8 == 0, 0, np.maximum(rows["code"], 1))
    with pytest.warns(bqr.DataWarning, match="where the quantile steps"):
        bqr.fit("code ~ x + z", rows, response="ordinal", quantile=0.2, **RUN)


def test_the_draws_do_not_depend_on_how_a_chain_is_run(rows):
    regression = Call.of(bqr.models.ald, "stars ~ x", rows, response="ordinal").regression
    ((layout, start),) = regression.samplers("gibbs")
    whole, apart = np.empty((2, 200, layout.width))
    start(np.random.default_rng(0)).advance(whole, False)
    chain = start(np.random.default_rng(0))
    for draw in apart:
        chain.advance(draw[None], False)
    np.testing.assert_array_equal(whole, apart)


@pytest.mark.parametrize(
    ("left", "options", "message"),
    [
        ("text", {}, "have no order.*bqr.Ordinal"),
        ("unordered", {}, "have no order"),
        ("text", {"response": "continuous"}, 'response="ordinal"'),
        ("text", {"response": bqr.Ordinal(LABELS[1:])}, "order lacks: 'poor'"),
        ("z", {}, "400 different values"),
        ("I(0 * code)", {}, "constant"),
        ("stars", {"model": "joint"}, 'Use model="ald"'),
        ("stars", {"model": "max_entropy"}, 'Use model="ald"'),
        ("stars", {"sigma_prior": (1, 1)}, "fixes σ"),
        ("stars", {"historical": rated(20)}, "Join the two tables"),
    ],
)
def test_what_cannot_be_fitted_is_refused(rows, left, options, message):
    data = rows.assign(text=rows["stars"].astype(str), unordered=rows["stars"].cat.as_unordered())
    with pytest.raises(bqr.InputError, match=message):
        bqr.fit(f"{left} ~ x", data, **{"response": "ordinal"} | options)


@pytest.mark.parametrize("order", ["abc", {1, 2}, [1], [1, 2, "2"]])
def test_an_order_is_a_list_of_distinct_labels(order):
    with pytest.raises(bqr.InputError, match="Ordinal's order must"):
        bqr.Ordinal(order)


#: name: (the terms, the rows, the prior). The first two have the joint trajectory.
CALIBRATED = {
    "joint": ("x0 + x1 + offset(x2)", 60, priors.Normal(0.7)),
    "joint under a lasso": ("x0 + x1", 60, priors.Lasso(penalty=2.0)),
    "selection": ("x0 + x1 + x2", 16, priors.SpikeSlab(0.4, (2.0, 3.0))),
    "groups and a smooth": ("x0 + s(x1, k=5) + (1 | g)", 24, priors.Normal(0.7)),
}


def calibrated_model(name):
    terms, count, prior = CALIBRATED[name]
    table = small_table(count, 3).assign(y=np.arange(count) % 4, g=np.arange(count) // 4)
    options = {"quantile": 0.3, "intercept_prior": (2.0, 2.0), "calibrate": False}
    return bqr.models.ald(f"y ~ {terms}", table, response="ordinal", prior=prior, **options)


def faults_of(model, declared):
    simulate = functools.partial(draw_declared, declared)
    return find_faults(model, simulate, functools.partial(run_kernel, model, "gibbs"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(x, marks=pytest.mark.exhaustive if at % 2 else ())
        for at, x in enumerate(CALIBRATED)
    ],
)
def test_the_sampler_is_calibrated(name, monkeypatch):
    monkeypatch.setattr(penalised, "_FREE_SD", 2.0)
    monkeypatch.setattr(penalised, "_SD_SCALE", 1.0)
    model = calibrated_model(name)
    faults = faults_of(model, model)
    assert faults.empty, faults.round(1).to_string()


@pytest.mark.slow
@pytest.mark.exhaustive
def test_calibration_notices_a_wrong_prior_on_the_widths(monkeypatch):
    model = calibrated_model("joint")
    monkeypatch.setattr(ordinal, "_TYPICAL_SPAN", 8.0)
    assert any("width" in quantity for _, quantity in faults_of(model, model).index)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::bqr_models.DataWarning")
@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("x + z", {"quantile": [0.2, 0.7], "weights": np.linspace(0.5, 2, 150)}),
        ("x + (1 | g) + offset(z)", {"prior": "lasso"}),
    ],
)
def test_it_agrees_with_nuts(terms, options):
    model = bqr.models.ald(f"stars ~ {terms}", rated(150), response="ordinal", **options)
    ours = bqr.sample(model, draws=3000, random_seed=1).idata
    assert_same_posterior(ours, careful_nuts(model, 1000), NAMES)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_it_goes_with_a_custom_function(rows):
    def slope(table):
        return pm.Normal("slope", 0, 30) * table["z"].to_numpy()

    run = {"response": "ordinal", "draws": 2000, "random_seed": 1}
    found = bqr.fit("stars ~ x", rows, custom=slope, **run).idata["posterior"]
    plain = bqr.fit("stars ~ x + z", rows, **run).idata["posterior"].to_dataset()
    assert_same_posterior(found, plain.assign(slope=plain["beta"][..., 1]), ["slope", "cut_point"])


@pytest.mark.filterwarnings("ignore::bqr_models.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore:.*(off its level|biased)")
def test_probabilities_warn_where_the_errors_have_the_wrong_skew():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1500)
    latent = x + rng.exponential(size=1500)
    data = {"x": x, "y": np.digitize(latent, np.quantile(latent, [0.15, 0.4, 0.65, 0.9]))}
    run = {"response": "ordinal", "chains": 1, "draws": 200, "tune": 200, **RUN}
    bqr.fit("y ~ x", data, quantile=0.1, **run).predict_proba()
    wrong = bqr.fit("y ~ x", data, quantile=0.9, **run)
    with pytest.warns(bqr.DataWarning, match="probabilities from τ = 0.9 are off"):
        wrong.predict_proba()
