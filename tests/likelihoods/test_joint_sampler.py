"""The joint model's sampler: its passes over the rows, and the paths for hard or large data."""

import numpy as np
import pandas as pd
import pytest
from calibration import small_table
from scipy.special import expit
from test_calibration import PRIORS, assert_calibrated, kernel_faults

import bqr_models as bqr
from bqr_models.kernels.joint import curvature, loss, parabolas, passes, shear, spline
from bqr_models.kernels.plumbing.rows import Rows
from bqr_models.models.call import Call

QUIET = {"model": "joint", "random_seed": 1, "progressbar": False}
NONE = np.empty(0)


def loss_and_point(count, size=4, varying=2):
    """Rows with weights, repeats and censoring, and a point that puts some beyond the end knots."""
    rng = np.random.default_rng(count)
    columns = np.vstack([np.ones(count), rng.standard_normal((size - 1, count))])
    columns[:, ::3] = columns[:, :1]
    rows = Rows(columns, rng.standard_normal(count), rng.uniform(0.5, 2, count))
    sides = rng.choice([0.0, 0.0, 1.0, -1.0], count)
    own = loss.new_loss(rows, sides, np.arange(1, size), varying, np.zeros(22), False)
    point = 0.2 * rng.standard_normal(len(own.point))
    point[size] = -1.5
    return rows, sides, own, point


def numerical_gradient(own, point):
    steps = 1e-6 * np.eye(len(point))
    rises = [
        loss.evaluate(own, point + x, NONE) - loss.evaluate(own, point - x, NONE) for x in steps
    ]
    return np.array(rises) / 2e-6


@pytest.mark.parametrize("count", [5, 83, 3 * passes.BATCH + 1])
def test_the_loss_is_the_density_and_has_its_gradient(count):
    rows, sides, own, point = loss_and_point(count)
    value = loss.evaluate(own, point, gradient := np.empty(len(point)))
    np.testing.assert_allclose(own.reach, -(own.raw[:11] @ rows.columns).min(axis=1))
    scales, tails = own.planes[:11] @ rows.columns, own.rows.parameters
    residuals = rows.response - point[:4] @ rows.columns
    z, slope = spline.locate(residuals, scales, tails)
    np.testing.assert_allclose(
        [spline.integrals(x, tails) @ s for x, s in zip(z, scales.T, strict=True)], residuals
    )
    seen = np.logaddexp(0, z) + np.logaddexp(0, -z) + np.log(slope)
    assert value == pytest.approx(
        rows.weights @ np.where(sides, np.logaddexp(0, sides * z), seen), rel=1e-12
    )
    scores = curvature.row_scores(own, point, slice(0, count))
    np.testing.assert_allclose(scores.sum(axis=1), gradient, atol=1e-9)
    np.testing.assert_allclose(gradient, numerical_gradient(own, point), atol=1e-4)


@pytest.mark.parametrize("count", [5, 3 * passes.BATCH + 1])
def test_the_loss_of_a_range_is_its_probability_and_has_its_gradient(count):
    rows, sides, _, point = loss_and_point(count)
    half = np.resize([0.0, 0.3, 1e-12, 6.0, 1e-3, 2e-8], count) * (sides == 0)
    own = loss.new_loss(rows, sides, np.arange(1, 4), 2, np.zeros(22), False, half_widths=half)
    value = loss.evaluate(own, point, gradient := np.empty(len(point)))
    scales, residuals = own.planes[:11] @ rows.columns, rows.response - point[:4] @ rows.columns
    (a, _), (z, slope), (b, _) = (
        spline.locate(residuals + x, scales, own.rows.parameters) for x in (-half, 0, half)
    )
    density = expit(z) * expit(-z) / slope
    chances = np.select(
        [sides != 0, half == 0, half < 1e-6, z > 0],
        [expit(-sides * z), density, 2 * half * density, expit(-a) - expit(-b)],
        expit(b) - expit(a),
    )
    assert value == pytest.approx(-rows.weights @ np.log(chances), rel=1e-8)
    scores = curvature.row_scores(own, point, slice(0, count))
    np.testing.assert_allclose(scores.sum(axis=1), gradient, atol=1e-9)
    np.testing.assert_allclose(gradient, numerical_gradient(own, point), atol=1e-3)


def test_the_sheared_loss_has_its_gradient_and_keeps_the_posterior(monkeypatch):
    monkeypatch.setattr(shear, "_EDGE", np.inf)
    _, _, own, point = loss_and_point(83)
    own.shear.mean[:], own.shear.variance[:] = 0.3, [0.5, 0.1, 2.0, 1.0]
    curvature.recentre_shear(own, 0.5 * point)

    def posterior(at):
        return loss.evaluate(own, at, NONE) + np.sum((at[:4] - 0.3) ** 2 / own.shear.variance) / 2

    plain, moved = posterior(point), point.copy()
    own.shear.scalars.is_applied = True
    loss.evaluate(own, point, gradient := np.empty(len(point)))
    moved[:4] += own.shear.gap
    np.testing.assert_allclose(gradient, numerical_gradient(own, point), atol=1e-4)
    assert np.abs(moved - point).max() > 0.01
    assert posterior(moved) == pytest.approx(plain, rel=1e-12)


def fanning(rows, noise):
    rng = np.random.default_rng(0)
    x, z = rng.uniform(0, 2, (2, rows))
    return pd.DataFrame({"x": x, "z": z, "y": 1 + 2 * x + z + (0.5 + 0.5 * x) * noise(rng, rows)})


def test_many_rows_take_few_steps_and_draws_do_not_depend_on_how_they_are_split():
    data = fanning(5000, lambda rng, rows: rng.standard_normal(rows))
    ((layout, start),) = Call.of(bqr.models.joint, "y ~ x", data).regression.samplers("gibbs")
    found = []
    for blocks in (1, 25):
        chain, out = start(np.random.default_rng(0)), np.empty((400, layout.width))
        for tuning in (True, False):
            for block in np.split(out, blocks):
                chain.advance(block, tuning)
        found.append(out)
    np.testing.assert_array_equal(*found)
    assert chain.run.is_settled()
    assert layout.statistics(out)["n_steps"].mean() < 3.5


@pytest.mark.slow
def test_rows_crowded_on_an_edge_converge():
    data = fanning(1000, lambda rng, rows: rng.gamma(0.6, size=rows))
    assert not bqr.fit("y ~ x + z", data, **QUIET).warnings


@pytest.mark.slow
def test_random_slopes_in_very_unequal_groups_converge():
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(203), [1500, 400, 100] + [1, 2] * 100)
    x, (a, b) = rng.standard_normal(len(g)) + g % 3, rng.standard_normal((2, 203))
    y = 1 + x + 0.5 * a[g] + 0.15 * b[g] * x + rng.standard_normal(len(g))
    fit = bqr.fit("y ~ x + (x | g)", pd.DataFrame({"y": y, "x": x, "g": g}), **QUIET)
    assert not fit.warnings
    assert max(fit.idata["posterior"].attrs["sweeps_per_draw"]) <= 4


@pytest.mark.slow
def test_groups_that_dwarf_the_errors_converge():
    rng = np.random.default_rng(0)
    g, x = np.repeat(np.arange(16), 11), np.tile(np.linspace(0, 60, 11), 16)
    level = np.repeat([250, 460, 510], [8, 4, 4]) + 30 * rng.standard_normal(16)
    y = level[g] + rng.normal(0.6, 0.3, 16)[g] * x + 4 * rng.standard_normal(len(g))
    fit = bqr.fit("y ~ x + (x | g)", pd.DataFrame({"y": y, "x": x, "g": g}), **QUIET)
    assert not [each for each in fit.warnings if isinstance(each, bqr.ConvergenceWarning)]
    medians = fit.predict(quantile=0.5).to_numpy().ravel()
    assert np.std(y - medians) == pytest.approx(4, rel=0.25)


#: name: (the formula, the prior, the rows). The harness has more of the joint model's cases.
PATHS = {
    "edge": ("x0 + x1", PRIORS[9], 24),
    "edge with groups": ("x0 + (1 | a)", PRIORS[1], 24),
    "unequal": ("x0 + between + (x0 | a)", PRIORS[9], 60),
    "crossed": ("x0 + (x0 + x1 | a) + (1 | b)", PRIORS[0], 40),
    "tall": ("x0", PRIORS[0], 2600),
}


def path(name, monkeypatch):
    terms, prior, rows = PATHS[name]
    if name.startswith("edge"):  # every chain then shears its coordinates
        monkeypatch.setattr(shear, "_EDGE", np.inf)
    a = np.r_[np.zeros(rows // 2), np.ones(rows // 4), 2 + np.arange(rows // 4) // 1.5]
    table = small_table(rows, 3).assign(a=a.astype(int), b=np.arange(rows) % 3, between=np.sin(a))
    informative = {"intercept_prior": (0.5, 1.0), "log_sigma_prior": (-0.7, 0.4)}
    return bqr.models.joint(f"y ~ {terms}", table, prior=prior, **informative)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=[] if x == "edge" else [pytest.mark.exhaustive]) for x in PATHS],
)
def test_each_path_is_calibrated(name, monkeypatch):
    length = {"tune": 300, "draws": 100} if name == "tall" else {}
    assert_calibrated(kernel_faults(path(name, monkeypatch), "gibbs", replications=200, **length))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_harness_notices_sums_that_are_not_the_parabolas(monkeypatch):
    right = parabolas.write_sums

    def wrong(own, *given):
        right(own, *given)
        own.own[:] *= 0.6

    monkeypatch.setattr(parabolas, "write_sums", wrong)
    assert not kernel_faults(path("unequal", monkeypatch), "gibbs", replications=100).empty
