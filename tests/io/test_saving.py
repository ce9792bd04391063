import datetime
import decimal
import os
import pickle
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from fixtures import make

import bqr_models as bqr
from bqr_models.inputs.formulas.factors import Labels
from bqr_models.io.saved import netcdf
from bqr_models.likelihoods.reference_priors import AGBeta
from bqr_models.models.call import Call
from bqr_models.priors.base import REGISTRY
from bqr_models.results.base import analysis_of

pytestmark = [
    pytest.mark.filterwarnings("ignore:The chains:bqr_models.ConvergenceWarning"),
    # About three rows lie below the censored joint fit's lowest level, which is where it warns.
    pytest.mark.filterwarnings("ignore:Censoring hides the level:bqr_models.DataWarning"),
]
QUICK = {"draws": 60, "tune": 100, "chains": 2, "random_seed": 1}
DATA, CASES = make.cases()
CASES |= {name: ("y ~ x + g", {"prior": name}) for name in REGISTRY}
CASES |= {
    "groups": ("y ~ x + z", {"prior": bqr.priors.GroupLasso([["x", "z"]], rate=2)}),
    "subtracted": ("y ~ . - high - floored", {"weights": "z"}),
    "weights as a term": ("y ~ . + z - high - floored", {"weights": "z"}),
    "transforms": ("I(y / 2) ~ 0 + C(g, contr.sum):scale(x) + cr(z, df=3)", {"standardize": False}),
    "ag_beta": ("y ~ 1", {"model": "two_piece", "reference_prior": AGBeta(2, 3)}),
    "arrays": ("y ~ x", {"model": "lp", "power": np.array([1, 3]), "sigma_prior": [1, 2]}),
    "no history": ("y ~ x", {"historical": DATA, "historical_weight": 0}),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.nc"


@pytest.fixture
def fit(table):
    return bqr.fit("y ~ x + g", table, **QUICK)


def assert_same(one, other, data):
    assert repr(one) == repr(other)
    assert one.idata.identical(other.idata)
    for method, arguments in [("summary", ()), ("predict", ()), ("predict_interval", (data,))]:
        first, second = (getattr(each, method)(*arguments) for each in (one, other))
        pd.testing.assert_frame_equal(first, second, check_exact=True)
    for criterion in ("dic", "waic"):  # a sum's last digit depends on where its array lies
        first, second = (float(getattr(each, criterion)()) for each in (one, other))
        assert first == pytest.approx(second, rel=1e-12)


def reloaded(fit, path, **options):
    fit.save(path)
    return bqr.load(path, **options)


def save_edited(fit, path, monkeypatch, **changes):
    describe = netcdf.describe_model
    monkeypatch.setattr(netcdf, "describe_model", lambda *given: describe(*given) | changes)
    fit.save(path)


@pytest.mark.parametrize(
    "case",
    [pytest.param(case, marks=pytest.mark.slow if case in REGISTRY else ()) for case in CASES],
)
def test_a_loaded_or_unpickled_fit_is_the_original(case, path):
    formula, options = CASES[case]
    fit = bqr.fit(formula, DATA, **options, **QUICK)
    assert_same(fit, reloaded(fit, path), make.NEW_ROWS)
    assert_same(fit, pickle.loads(pickle.dumps(fit)), make.NEW_ROWS)


def test_a_loaded_fit_can_be_pickled_and_saved_again(fit, path, table):
    assert_same(fit, reloaded(pickle.loads(pickle.dumps(reloaded(fit, path))), path), table)


def test_arviz_opens_the_file(fit, path):
    fit.save(path)
    with az.from_netcdf(path) as opened:
        assert az.summary(opened).equals(az.summary(fit.idata))


@pytest.mark.slow
def test_draws_by_nuts_and_added_groups_are_kept(table, path):
    fit = bqr.fit("y ~ x", table, sampler="nuts", progressbar=False, **QUICK)
    pm.compute_log_likelihood(fit.idata, model=fit.model, progressbar=False)
    loaded = reloaded(fit, path)
    assert loaded.idata.equals(fit.idata)
    assert repr(loaded) == repr(fit)


def test_later_defaults_do_not_alter_a_saved_fit(table, path, monkeypatch):
    fit = bqr.fit("y ~ x", table, model="composite", prior="lasso", **QUICK)
    fit.save(path)
    again = Call.again

    def with_other_defaults(factory, formula, data, options):
        other = {"sigma_prior": (3, 3), "intercept_prior": (0, 1)}
        return again(factory, formula, data, options | other)

    monkeypatch.setattr(Call, "again", with_other_defaults)
    monkeypatch.setattr(bqr.priors.Lasso.__init__, "__defaults__", (9.0, 9.0, None))
    loaded, saved = (analysis_of(each).regression for each in (bqr.load(path), fit))
    assert (loaded.prior, loaded.likelihood) == (saved.prior, saved.likelihood)
    np.testing.assert_array_equal(loaded.predictor.normal_prior(), saved.predictor.normal_prior())


def test_a_library_that_learns_otherwise_does_not_alter_a_saved_fit(table, path, monkeypatch):
    fit = bqr.fit("y ~ bs(x, df=5) + poly(z, 2) + g", table, **QUICK)
    fit.save(path)
    quantile, levels = np.nanquantile, Labels.found_levels
    monkeypatch.setattr(np, "nanquantile", lambda x, at: quantile(x, at**2))
    monkeypatch.setattr(Labels, "found_levels", lambda labels: levels(labels)[::-1])
    monkeypatch.setattr("bqr_models.inputs.design.standardise", lambda *_, **__: (0.0, 1.0))
    assert_same(fit, bqr.load(path), table)
    with pytest.raises(bqr.InputError, match="no longer give the design"):
        bqr.load(Path(make.__file__).with_name("format_1") / "ald.nc")


@pytest.mark.parametrize(
    "labels",
    [
        pd.RangeIndex(5, 605, 2, name="n"),
        pd.Index([f"é{i}\0" for i in range(300)], name=("a", 1)),
        pd.Index([1, "a", None, 2.5, (1, 2), datetime.date(2020, 1, 1)] * 50, dtype=object),
        pd.Index([1, None, 3] * 100, dtype="Int64"),
        pd.MultiIndex.from_product([["a", "b", "c"], range(100)], names=["site", None]),
        pd.date_range("2021-03-27", periods=300, freq="h", tz="Europe/Paris"),
        pd.date_range("2021-03-27T00:00+05:30", periods=300),
        pd.period_range("2000Q1", periods=300, freq="Q"),
        pd.to_timedelta(np.arange(300), "s"),
        pd.interval_range(0, 300),
        pd.CategoricalIndex(list("xyz") * 100, list("zyxw"), ordered=True),
    ],
    ids=lambda labels: str(labels.dtype),
)
def test_the_index_survives(table, path, labels):
    fit = bqr.fit("y ~ x + g", table.set_axis(labels), **QUICK)
    found = reloaded(fit, path).predict().index
    pd.testing.assert_frame_equal(found.to_frame(), labels.to_frame())


@pytest.mark.parametrize(
    "levels",
    [
        pd.Categorical([3, 1, 2], [3, 2, 1, 0], ordered=True),
        pd.cut([1, 5, 9], [0, 2, 6, 10]),
        pd.Categorical([decimal.Decimal("1.10"), decimal.Decimal(2), decimal.Decimal(3)]),
        pd.array([True, False, True], "boolean"),
        pd.array([1, 2, 2**40], "Int64"),
        pd.array(["", "NA", "日本\0"], "string[pyarrow]"),
        pd.to_datetime(["2020-01-01", "2020-02-01", "2020-03-01"]),
    ],
    ids=lambda levels: str(levels.dtype),
)
def test_factors_keep_their_types(table, path, levels):
    table["g"] = levels[np.arange(300) % 3]
    fit = bqr.fit("y ~ x + C(g)", table, **QUICK)
    assert_same(fit, reloaded(fit, path), table.tail(2))


def test_any_column_name_survives(table, path):
    names = ["größe/日", "<b>=1+1", "__import__('os')", "a\0b", "a\nb", "chain", "np", 'q"', " "]
    values = np.random.default_rng(0).normal(size=(300, len(names)))
    data = pd.DataFrame(values, columns=names).assign(y=table["y"])
    for formula in ("y ~ .", "y ~ scale(`größe/日`) + I(Q('<b>=1+1') ** 2)"):
        fit = bqr.fit(formula, data, **QUICK)
        assert_same(fit, reloaded(fit, path), data)


def test_warnings_about_the_data_are_not_repeated(table, path):
    table.loc[0, "x"] = np.nan
    with pytest.warns(bqr.DataWarning):
        fit = bqr.fit("y ~ 0 + x + I(2 * x)", table, model="composite", **QUICK)
    assert_same(fit, reloaded(fit, path), table)


def test_unused_columns_stay_out_of_the_file(table, path):
    table["name"] = [f"patient {i}" for i in range(300)]
    bqr.fit("y ~ . - name", table, historical=table, **QUICK).save(path)
    assert b"patient" not in path.read_bytes()


def test_an_extended_model_pickles_but_is_not_saved(fit, path):
    with fit.model:
        pm.Deterministic("twice", 2 * fit.model["sigma"])
    assert "twice" in reloaded(bqr.sample(fit.model, **QUICK), path).idata["posterior"]
    with fit.model:
        pm.Potential("belief", -fit.model["sigma"])
    extended = bqr.Fit(fit.model, fit.idata)
    with pytest.raises(bqr.InputError, match="gained 'belief'"):
        extended.save(path)
    assert "extended with 'belief'" in repr(pickle.loads(pickle.dumps(extended)))


def test_a_fit_is_unchanged_by_what_its_model_later_gains(fit, path, table):
    before = reloaded(fit, path)
    with fit.model:
        pm.Normal("later", fit.model["sigma"])
    for after in (fit, reloaded(fit, path), pickle.loads(pickle.dumps(fit))):
        assert_same(before, after, table)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ I(open('ran', 'w').close() or x)",
        "scale(open('ran', 'w').close() or y) ~ .",
        "y ~ x - {np.save('ran', x)}",
        "y ~ I(x.to_csv('ran'))",
        "y ~ I(np.load('ran'))",
        "y ~ I(eval('x'))",
        "y ~ I(`eval`('x'))",
        "y ~ I(ｅｖａｌ('x'))",
        "y ~ I(np.log.__class__)",
        "y ~ I(np.lib.npyio)",
        "y ~ I(__builtins__)",
        "y ~ I(np)",
        "y ~ I((lambda: x)())",
        "y ~ I([v for v in x])",
        "y ~ I((log := x))",
        "y ~ I(f'{x}')",
        "y ~ I([log][0](x))",
        "y ~ hashed(g, 3, hash_func=eval)",
        "y ~ scale(x, _state={})",
        "y ~ scale(x, **{'center': 1})",
        "y ~ I(max([x], key=abs))",
        "y ~ I(x + 9**9**9)",
    ],
)
def test_a_formula_in_a_file_is_not_run(fit, path, monkeypatch, formula):
    monkeypatch.chdir(path.parent)
    save_edited(fit, path, monkeypatch, formula=formula)
    with pytest.raises(bqr.InputError, match="trust_formula=True"):
        bqr.load(path)
    assert list(path.parent.iterdir()) == [path]


def test_ordinary_formulas_need_no_trust(table, path):
    formula = (
        "np.log1p(y**2) ~ (x + z)**2 + I(z**(1/3) / 10**-3) + C(g, contr.treatment(base='b')) + "
        "C(k, Sum) + bs(u, knots=np.quantile(u, [0.3])) + {np.sin(2 * np.pi * x)} + "
        "I((x > 0) & (g == 'a')) + abs(`a b`) + day.dt.month"
    )
    data = table.assign(k=table.index % 3, u=np.sin(table.index), **{"a b": np.cos(table.index)})
    data["day"] = pd.date_range("2020", periods=300)
    fit = bqr.fit(formula, data, **QUICK)
    assert_same(fit, reloaded(fit, path), data)


def test_any_formula_loads_when_trusted(table, path):
    fit = bqr.fit("y ~ I(x.abs())", table, **QUICK)
    assert_same(fit, reloaded(fit, path, trust_formula=True), table)
    with pytest.raises(bqr.InputError, match="True or False"):
        bqr.load(path, trust_formula="no")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"model": "__import__"}, "its model must be one of"),
        ({"options": {"prior": {"type": "os.system", "fields": {}}}}, "its prior or response"),
        ({"formula": "I(-y) ~ x + g"}, "no longer give the design"),
        ({"data": None}, "damaged"),
    ],
)
def test_a_header_is_checked(fit, path, monkeypatch, changes, cause):
    save_edited(fit, path, monkeypatch, **changes)
    with pytest.raises(bqr.InputError, match=cause):
        bqr.load(path)


def test_missing_foreign_newer_and_damaged_files(fit, path):
    def refused(cause):
        with pytest.raises(bqr.InputError, match=f"fit.nc.*{cause}"):
            bqr.load(path)

    refused("No such file")
    fit.idata.to_netcdf(path)
    refused("not one that Fit.save wrote")
    fit.save(path)
    whole = path.read_bytes()
    with h5py.File(path, "r+") as file:
        file.attrs["bqr_models_format"] = 99
    refused("format version 99")
    draw = fit.idata["posterior"]["sigma"].values[0, 0].tobytes()
    flipped = whole.replace(draw, bytes([draw[0] ^ 1]) + draw[1:])
    for content in (b"", b"y,x\n", whole[:-100], flipped, whole.replace(b"y ~ x", b"y ~ z")):
        path.write_bytes(content)
        refused("damaged")


def test_a_failed_save_leaves_the_old_file(fit, path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(bqr.InputError, match="No space left"):
        fit.save(path)
    assert (list(path.parent.iterdir()), path.read_bytes()) == ([path], b"old")
    with pytest.raises(bqr.InputError, match="Cannot write"):
        fit.save(path / "below.nc")
