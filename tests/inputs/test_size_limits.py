"""A model that is too large is refused before its matrix is built."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import bqr_models as bqr
from bqr_models.models.call import Call

ROWS = 20_000
# The matrices would have 500 columns or more.
MOST_BYTES = 8 * ROWS * 250


@pytest.fixture(scope="module")
def rows():
    rng, at = np.random.default_rng(0), np.arange(ROWS)
    numbers = {name: rng.normal(size=ROWS) for name in "yxz"}
    return pd.DataFrame(numbers | {"m": at % 999, "k": pd.Categorical(at % 50), "g": at % 23})


@pytest.mark.parametrize(
    ("model", "formula", "cause"),
    [
        ("ald", "y ~ x + (C(m) | g)", "999 effects vary over 'g'"),
        ("ald", "y ~ x + (0 + k:C(g) | m)", "1,150 effects vary over 'm'"),
        ("ald", "y ~ x + (bs(x, df=1000) | g)", "1,000 effects vary over 'g'"),
        ("joint", "y ~ C(m)", "11,990 parameters"),
        ("joint", "y ~ k * C(g)", "13,802 parameters"),
        ("joint", "y ~ bs(x, df=1000)", "12,002 parameters"),
        ("joint", "y ~ s(z, by=k, k=30)", "3,402 parameters"),
        ("joint", "y ~ s(x, k=50) + s(z, by=k, k=10)", "1,510 parameters"),
    ],
)
def test_a_refusal_comes_before_the_memory_is_taken(rows, model, formula, cause):
    tracemalloc.start()
    try:
        with pytest.raises(bqr.InputError, match=cause):
            bqr.fit(formula, rows, model=model)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < MOST_BYTES


def test_the_limits_are_exact_and_end_with_the_call(rows):
    few = rows.head(2000).assign(a=lambda d: d.index % 12, b=lambda d: d.index % 124)

    def design(factory, formula, **options):
        return Call.of(factory, formula, few, **options).regression.design

    grouped = design(bqr.models.ald, "y ~ x + (C(a) | g)", calibrate=False)
    assert len(grouped.encoder.indexed[0].names) == 12
    assert len(design(bqr.models.joint, "y ~ C(b)").names) == 124
    with pytest.raises(bqr.InputError, match="1,502 parameters"):
        design(bqr.models.joint, "y ~ x + C(b)")
    assert len(design(bqr.models.lp, "y ~ x + C(b)").names) == 125
