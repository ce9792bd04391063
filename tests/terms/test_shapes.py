"""Smooths with a shape: monotone, convex or concave."""

import numpy as np
import pandas as pd
import pytest
from agreement import assert_same_posterior, careful_nuts
from test_calibration import (
    LIKELIHOODS,
    PRIORS,
    assert_calibrated,
    build,
    kernel_faults,
)

import bqr_models as bqr
from bqr_models.inputs.splines import evaluate_basis
from bqr_models.kernels.joint import curvature, loss, spline
from bqr_models.kernels.shaped.cone import Cone, Inequalities
from bqr_models.models.call import Call
from bqr_models.terms import penalised, smooth
from bqr_models.terms.shapes import SHAPES, learn_shaped_basis, shape_matrix

SHORT = {"random_seed": 1, "progressbar": False, "chains": 2, "tune": 300, "draws": 400}
GRID = pd.DataFrame({"x": np.linspace(-0.5, 1.5, 161)})
ROUNDING = 1e-9
short_chains = pytest.mark.filterwarnings("ignore::bqr_models.ConvergenceWarning")


def hinge(x):
    return 8 * np.maximum(x - 0.5, 0) ** 2


def rows(curve=hinge, count=300):
    rng = np.random.default_rng(0)
    x, z, noise = rng.random(count), rng.random(count), rng.standard_normal(count)
    table = {"x": x, "z": z, "g": np.resize(["a", "b"], count), "noise": noise}
    return pd.DataFrame(table | {"y": curve(x) + 0.3 * noise})


def has_shape(values, shape="increasing", axis=0):
    order, sign, _ = SHAPES[shape]
    return bool((sign * np.diff(values, order, axis=axis) > -ROUNDING).all())


@pytest.mark.parametrize("shape", SHAPES)
def test_any_latent_curve_is_given_the_shape_and_one_that_has_it_is_kept(shape):
    rng = np.random.default_rng(0)
    basis = learn_shaped_basis(rng.beta(0.5, 2, 200), 12, shape)
    cone, columns = Cone.of([Inequalities(slice(0, 11), shape_matrix(basis))], 11), GRID["x"]
    latent, columns = rng.standard_normal((200, 11)), evaluate_basis(basis, columns.to_numpy())
    assert not has_shape(columns @ latent.T, shape)
    kept = cone.rectified(latent)
    assert has_shape(columns @ kept.T, shape)
    np.testing.assert_allclose(cone.rectified(kept), kept, atol=ROUNDING)
    assert np.ptp(columns @ kept.T, axis=0).mean() > 1


def test_a_projection_is_the_nearest_point_of_the_cone():
    cone, covariance = (
        Cone.of([Inequalities(slice(0, 1), np.ones((1, 1)))], 2),
        [[1, 0.5], [0.5, 2]],
    )
    found = cone.nearest(np.array([[-2.0, 1.0], [2.0, 1.0]]), np.array(covariance))
    np.testing.assert_allclose(found, [[0, 2], [2, 1]], atol=ROUNDING)


@short_chains
@pytest.mark.parametrize(
    ("shape", "sign"), [("increasing", 1), ("decreasing", -1), ("convex", 1), ("concave", -1)]
)
def test_draws_and_predictions_have_the_shape_beyond_the_data_too(shape, sign):
    data = rows(lambda x: sign * hinge(x))
    fit = bqr.fit(f"y ~ s(x, shape='{shape}')", data, **SHORT)
    assert has_shape(fit.predict_draws(GRID).to_numpy(), shape, axis=2)
    assert np.sqrt(np.mean((fit.predict()[0.5] - sign * hinge(data.x)) ** 2)) < 0.07


@short_chains
def test_bands_and_effects_have_the_shape_and_are_saved(tmp_path):
    data, options = rows(), {"quantile": [0.45, 0.5, 0.9], **SHORT}
    fit = bqr.fit("y ~ s(x, k=10, shape='increasing')", data, **options)
    bands = fit.predict_interval(GRID)
    assert has_shape(bands)
    assert has_shape(fit.predict_interval(GRID, kind="hdi"))
    assert (bands[0.5, "lower"] <= fit.predict(GRID)[0.5] + ROUNDING).all()
    pd.testing.assert_frame_equal(fit.predict_interval(GRID[40:42]), bands[40:42])
    assert (fit.effects("x")["lower"] > 0).all()
    fit.save(tmp_path / "fit.nc")
    loaded = bqr.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.predict_interval(GRID), bands)
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    assert loaded.plot_smooths().axes


@short_chains
def test_no_trend_gives_a_flat_curve_and_no_negative_effect():
    fit = bqr.fit("y ~ s(x, shape='increasing')", rows(lambda x: 0 * x), **SHORT)
    assert -ROUNDING < fit.effects("x")["lower"].item() < 0.01
    assert fit.summary().loc["edf(s(x, shape='increasing'))", "mean"] < 1


@short_chains
def test_each_level_of_by_has_the_shape_beside_other_terms():
    data = rows().assign(unit=np.arange(300) // 10)
    data["y"] += np.where(data.g == "b", data.x, 0) + np.sin(6 * data.z) + np.cos(data.unit)
    formula = "y ~ s(x, k=8, by=g, shape='increasing') + s(z, k=12) + (1 | unit)"
    fit = bqr.fit(formula, data, **SHORT)
    for level, rise in [("a", 2), ("b", 3)]:
        new = GRID.assign(g=level, z=0.5, unit=3)
        assert has_shape(fit.predict_interval(new))
        assert has_shape(curve := fit.predict(new)[0.5])
        assert curve[120] - curve[40] == pytest.approx(rise, abs=0.5)


@short_chains
@pytest.mark.parametrize(
    ("shape", "curve", "says"),
    [
        ("increasing", lambda x: -x, "falls"),
        ("increasing", lambda x: 3 * x - 2 * np.exp(-200 * (x - 0.5) ** 2), "falls where x is"),
        ("convex", lambda x: np.sin(3 * x), "bends downward"),
    ],
)
def test_data_that_contradict_the_shape_give_one_warning(shape, curve, says):
    with pytest.warns(bqr.DataWarning, match=f"contradict the shape.*{says}"):
        fit = bqr.fit(f"y ~ s(x, shape='{shape}')", rows(curve, 500), **SHORT)
    assert sum(isinstance(each, bqr.DataWarning) for each in fit.warnings) == 1
    assert np.isfinite(fit.predict_interval(GRID)).all(axis=None)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("s(x, shape='rising')", "increasing.*concave"),
        ("s(x, period=1, shape='convex')", "cannot be convex"),
        ("s(np.floor(3 * x), shape='convex')", "at least 4 values"),
        ("s(x, z, shape='convex')", "shape"),
    ],
)
def test_a_shape_that_cannot_be_had_is_refused(term, message):
    with pytest.raises(bqr.InputError, match=message):
        bqr.fit(f"y ~ {term}", rows())


def test_a_shape_needs_every_row_in_memory():
    frames = pytest.importorskip("dask.dataframe")
    with pytest.raises(bqr.InputError, match="every row in memory"):
        bqr.fit("y ~ s(x, shape='convex')", frames.from_pandas(rows(), npartitions=2))


@short_chains
@pytest.mark.slow
def test_a_joint_curve_rises_at_every_level():
    data = rows(count=500)
    data["y"] += 0.3 * hinge(data.x) * data.noise
    fit = bqr.fit("y ~ s(x, k=10, shape='increasing')", data, model="joint", **SHORT)
    levels = [1e-5, 0.001, 0.01, 0.3, 0.9, 0.99, 0.9999]
    draws = fit.predict_draws(GRID[40:121], quantile=levels).to_numpy()
    assert has_shape(draws, axis=2)
    assert has_shape(draws, axis=3)
    assert has_shape(fit.predict_interval(GRID, quantile=levels[2:-1]))
    assert has_shape(fit.predict_response(GRID).round(4))
    spread = np.diff(fit.predict({"x": [0.2, 0.95]}, quantile=[0.1, 0.9]))
    assert spread[1] > 1.5 * spread[0]


@short_chains
@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_joint_fit_warns_if_only_an_outer_level_contradicts_the_shape():
    data = rows(count=1000)
    data["y"] = (0.2 + data.x) * data.noise
    with pytest.warns(bqr.DataWarning, match="At level 0.1, the data contradict"):
        bqr.fit("y ~ s(x, k=6, shape='increasing')", data, model="joint", **SHORT)


@pytest.mark.slow
def test_the_joint_gradient_and_scores_pass_through_the_bounds():
    call = Call.of(bqr.models.joint, "y ~ z + s(x, k=7, shape='increasing')", rows(count=60))
    regression, rng = call.regression, np.random.default_rng(0)
    spread, given = regression.likelihood.spread, regression.rows()
    record, cone = np.zeros(2 * spline.COUNT), regression.predictor.cone
    own = loss.new_loss(given, np.zeros(60), spread.order, 2, record, False, cone)
    size = len(given.columns) + loss.SPREADS + len(spread.order) + 2 * loss.STEPS
    gradient, none = np.empty(size), np.empty(0)
    steps, bounds_met = 1e-6 * np.eye(size), set()
    for point in 0.2 * rng.standard_normal((10, size)):
        slopes = [
            loss.evaluate(own, point + x, none) - loss.evaluate(own, point - x, none) for x in steps
        ]
        loss.evaluate(own, point, gradient)
        np.testing.assert_allclose(gradient, np.divide(slopes, 2e-6), rtol=1e-4, atol=1e-4)
        scores = curvature.row_scores(own, point, slice(0, 60))
        np.testing.assert_allclose(scores.sum(axis=1), gradient, atol=1e-8)
        bounds_met |= {*np.sign(own.shaping.bounds[:, own.shaping.values > 0]).ravel()}
    assert bounds_met == {-1, 0, 1}


#: name: (the formula, the likelihood, the prior)
SHAPED = {
    "increasing": ("x0 + s(x1, k=5, shape='increasing')", "ald-gibbs", PRIORS[9]),
    "groups": ("x0 + s(x1, k=5, shape='concave') + s(x2, k=4) + (x0 | a)", "ald-gibbs", PRIORS[1]),
    "by": ("x0 + s(x1, k=4, by=b, shape='decreasing')", "max_entropy-gibbs", PRIORS[8]),
    "lp": ("x0 + s(x1, k=5, shape='convex') + (1 | a)", "lp-learned", PRIORS[0]),
    "composite": ("x0 + s(between, k=4, shape='increasing') + (1 | a)", "composite", PRIORS[0]),
    "binary": ("x0 + s(x1, k=4, shape='increasing')", "ald-binary", PRIORS[0]),
    "powell": ("x0 + s(x1, k=4, shape='increasing')", "ald-powell", PRIORS[0]),
    "joint": ("x0 + s(x1, k=5, shape='increasing')", "joint", PRIORS[0]),
    "joint groups": ("x0 + s(x1, k=4, shape='convex') + s(x2, k=4) + (1 | a)", "joint", PRIORS[9]),
}


def shaped(name, monkeypatch):
    terms, likelihood, prior = SHAPED[name]
    # A line's default prior is so wide that simulated rows would say everything about it.
    monkeypatch.setattr(penalised, "_FREE_SD", 2.0)
    monkeypatch.setattr(penalised, "_SD_SCALE", 1.0)
    if likelihood == "joint":

        def factory(*given, sigma_prior, **options):
            return bqr.models.joint(*given, log_sigma_prior=(-0.7, 0.4), **options)

        return build(factory, prior, (24, 3), f"y ~ {terms}")
    plain = {} if likelihood.startswith(("composite", "max")) else {"calibrate": False}
    return LIKELIHOODS[likelihood][0](prior, shape=(24, 3), formula=f"y ~ {terms}", **plain)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(x, marks=pytest.mark.exhaustive if at > 0 else ())
        for at, x in enumerate(SHAPED)
    ],
)
def test_shapes_are_calibrated(name, monkeypatch):
    assert_calibrated(kernel_faults(shaped(name, monkeypatch), "gibbs", replications=200))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_harness_notices_a_wrong_prior_on_a_shaped_curve(monkeypatch):
    declared = shaped("increasing", monkeypatch)
    monkeypatch.setattr(smooth, "_MONOTONE_SLOPE_SD", 0.6)
    faults = kernel_faults(declared, "gibbs", replications=200)
    assert any("s_latent" in quantity for _, quantity in faults.index)


@short_chains
@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(("model", "shape"), [("ald", "convex"), ("joint", "increasing")])
def test_the_compiled_sampler_agrees_with_nuts(model, shape):
    data = rows(count=40)
    data["y"] += 0.3 * data.x * data.noise
    declared = getattr(bqr.models, model)(f"y ~ z + s(x, k=5, shape='{shape}')", data)
    fit = bqr.sample(declared, random_seed=1, draws=1500, progressbar=False)
    names = ("intercept", "beta", "sigma", "s", *(["spread_slope"] * (model == "joint")))
    assert_same_posterior(fit.idata, careful_nuts(declared, 1000), names)
