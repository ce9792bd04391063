"""Selection among very many columns: how it is held, adjusted, listed and limited."""

import numpy as np
import pandas as pd
import pytest

import bqr_models as bqr
from bqr_models.errors import InputError
from bqr_models.inference.draws import sparse
from bqr_models.results.base import analysis_of

pytestmark = pytest.mark.filterwarnings("ignore::bqr_models.ConvergenceWarning")
RUN = {"prior": "spike_slab", "chains": 2, "cores": 1, "random_seed": 1}
STRONGEST = ["x900", "x7", "x300"]


def table(rows, columns):
    rng = np.random.default_rng(0)
    x = 5 + 3 * rng.standard_normal((rows, columns))
    y = x[:, [900, 7, 300]] @ [2.0, -1.0, 0.5] + rng.standard_t(5, rows)
    return pd.DataFrame(x).add_prefix("x").assign(y=y)


@pytest.fixture(scope="module")
def data():
    return table(150, 1100).assign(site=np.arange(150) // 3)


@pytest.fixture(scope="module")
def fit(data):
    return bqr.fit("y ~ . - site", data, quantile=[0.3, 0.5], draws=400, tune=300, **RUN)


def test_it_reports_what_the_dense_form_would(fit, data, monkeypatch):
    assert isinstance(analysis_of(fit).sampled[0], sparse.SparsePosterior)
    monkeypatch.setattr(sparse, "MANY_COLUMNS", 2000)
    dense = bqr.Fit(analysis_of(fit).call, fit.idata)
    assert not isinstance(analysis_of(dense).sampled[0], sparse.SparsePosterior)
    ours, theirs = (each.summary(quantile=0.3) for each in (fit, dense))
    exact = [name for name in ours if not name.startswith("adj")]
    pd.testing.assert_frame_equal(ours[exact], theirs[exact])
    # The dense form adds Monte Carlo error from each rare slope's covariance with these.
    ratio = (ours["adj_sd"] / theirs["adj_sd"])[STRONGEST]
    assert ratio.between(0.7, 1.2).all(), ratio
    np.testing.assert_allclose(fit.predict_draws(data[:3]), dense.predict_draws(data[:3]))


def test_tables_and_plots_put_the_strongest_first(fit):
    chosen = fit.select().loc[0.5]
    assert list(chosen.index[:3]) == list(chosen.index[chosen["selected"]]) == STRONGEST
    assert chosen["inclusion"].is_monotonic_decreasing
    assert list(fit.summary().loc[0.5].index[:3]) == ["Intercept", "x0", "x1"]
    text = repr(fit)
    assert len(text.splitlines()) < 100
    assert text.count("sigma ") == 2
    assert sorted(STRONGEST, key=lambda name: text.index(f" {name} ")) == STRONGEST
    for figure in (fit.plot_forest(), fit.plot_inclusion()):
        assert [x.get_text() for x in figure.axes[0].get_yticklabels()[:3]] == STRONGEST
    assert fit.top_models(1).loc[0.5].iloc[0]["terms"] == ("x7", "x300", "x900")


def test_contrasts_and_intervals_agree_with_the_summary(fit, data):
    row = fit.summary().loc[(0.5, "x7")]
    found = fit.contrast("x7", quantile=0.5).iloc[0]
    assert found["sd"] == pytest.approx(row["adj_sd"])
    origin = fit.predict_interval(0 * data[:1], quantile=0.5).to_numpy().ravel()
    ends = fit.summary().loc[(0.5, "Intercept"), ["adj_lower", "adj_upper"]]
    np.testing.assert_allclose(origin[-2:], ends, rtol=1e-6)


@pytest.mark.slow
def test_copies_of_a_row_in_one_cluster_widen_the_intervals(data):
    copied = data.assign(site=np.arange(150)).iloc[np.repeat(np.arange(150), 3)]
    # Copies triple the evidence for every column, so the usual prior would let the fit interpolate.
    run = RUN | {"prior": bqr.priors.SpikeSlab(inclusion_prior=(1, 1e12))}
    plain, clustered = (
        bqr.fit("y ~ . - site", copied, cluster=cluster, draws=300, tune=200, **run).summary()
        for cluster in (None, "site")
    )
    ratio = (clustered["adj_sd"] / plain["adj_sd"])[STRONGEST]
    np.testing.assert_allclose(ratio, np.sqrt(3), rtol=0.1)


@pytest.fixture(scope="module")
def widest():
    return table(80, 10_050)


@pytest.mark.slow
def test_the_widest_fits_keep_only_single_slopes_and_can_be_saved(widest, tmp_path):
    fit = bqr.fit("y ~ .", widest, draws=100, tune=200, **RUN)
    posterior = fit.idata["posterior"]
    assert set(posterior.data_vars) == {"intercept", "beta", "sigma", "inclusion_rate"}
    assert posterior["beta"].dtype == np.float32
    chosen = fit.select(rule="inclusion")
    assert list(chosen.index[chosen["selected"]]) == STRONGEST
    assert np.corrcoef(fit.predict(widest[:20])[0.5], widest["y"][:20])[0, 1] > 0.95
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bqr.load(tmp_path / "fit.nc").summary(), fit.summary())
    with pytest.raises(InputError, match="10,000 columns"):
        bqr.step_methods(fit.model)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options"), [("y ~ .", {}), ("y ~ . + s(x0)", {"prior": "spike_slab"})]
)
def test_other_models_keep_the_lower_limit(widest, formula, options):
    with pytest.raises(InputError, match=r"past the limit of 10,000.*50,000 for an ald"):
        bqr.fit(formula, widest, **options)
