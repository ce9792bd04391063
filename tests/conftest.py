import matplotlib
import numpy as np
import pandas as pd
import pytest

import bqr_models as bqr

matplotlib.use("agg")


@pytest.fixture
def engel():
    return bqr.load_dataset("engel")


@pytest.fixture
def table():
    """Rows whose median is 1 + 2x, plus 3 where g is "b"; z has no effect."""
    rng = np.random.default_rng(0)
    x, z, g = rng.normal(size=300), rng.uniform(1, 5, 300), rng.choice(["a", "b", "c"], 300)
    y = 1 + 2 * x + 3 * (g == "b") + rng.normal(size=300)
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": g})
