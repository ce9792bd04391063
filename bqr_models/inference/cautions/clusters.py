"""Intervals that dependent rows leave unreliable."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from bqr_models.errors import DataWarning, listing, warn
from bqr_models.inference.cautions.caution import Caution
from bqr_models.inputs import support
from bqr_models.inputs.cluster_dummies import (
    FEWEST_EFFECTIVE_CLUSTERS,
    clusters_marked,
    dummies_of_clusters,
)
from bqr_models.inputs.clustering import FEWEST_CLUSTERS
from bqr_models.inputs.design import Design
from bqr_models.kernels.plumbing.rows import Rows

_FEWEST_TIMES = 30
_SMALL_SHARE = 0.15  # of the clusters; among a few, every coefficient rests on few


class FixedEffects(NamedTuple):
    """The terms that give clusters coefficients of their own, whose intervals are unreliable.

    Such coefficients are seldom wanted, so a fit warns of them only when they are asked for.
    """

    terms: list[str]
    coefficients: set[str]  # with any intercept, which belongs to the base level

    @classmethod
    def of(cls, design: Design) -> "FixedEffects":
        """Find a design's terms that give its clusters coefficients of their own."""
        if not design.clustering:
            return cls([], set())
        codes = design.clustering.codes(design.frame)
        found = dict([*_coded_levels(design, codes), *dummies_of_clusters(design, codes)])
        names = {name for own in found.values() for name in own}
        if found and design.has_intercept:
            names.add("Intercept")
        return cls(list(found), names)

    @property
    def advice(self) -> str:
        """What is wrong with the intervals of these terms' coefficients."""
        intercept = ", and of the intercept," if "Intercept" in self.coefficients else ""
        return (
            f"The intervals of the levels of {listing(self.terms)}{intercept} are unreliable, "
            "since they cannot allow for the dependence among a level's own rows. So are those of "
            "the fitted quantiles."
        )

    def warn_if_among(self, asked: Iterable[str]) -> None:
        """Warn if an interval or a test involves any of these coefficients."""
        if not self.coefficients.isdisjoint(asked):
            warn(self.advice, DataWarning)


def _coded_levels(design: Design, codes: pd.DataFrame) -> Iterator[tuple[str, list[str]]]:
    """Yield the index terms whose levels have coefficients, and dependent rows within a level."""
    for coding, index in design.indexed:
        if not (coefficients := coding.coefficients):
            continue
        sizes = (codes[name].groupby([index.codes, codes[name]]).size() for name in codes)
        if design.clustering.time is not None or any(size.max() > 1 for size in sizes):
            yield coding.name, coefficients


def thin_clusters(design: Design, exempt: np.ndarray) -> list[Caution]:
    """Notice too few clusters or times, or coefficients not `exempt` that rest on one or two."""
    codes = design.clustering.codes(design.frame)
    if too_few := list(_few_clusters(design, codes)) or list(_thin_strata(design)):
        return too_few
    size, rows = design.columns.shape
    if (
        rows < support.FEWEST_ROWS_PER_COLUMN * size
        or exempt.all()
        or not design.clustering.clusters
    ):
        return []
    return list(_lone_clusters(design, codes, exempt))


def _few_clusters(design: Design, codes: pd.DataFrame) -> Iterator[Caution]:
    for name, last in codes.max().items():
        if name == design.clustering.time and last + 1 < _FEWEST_TIMES:
            yield Caution(
                f"few times in {name}",
                f"{name!r} has only {last + 1} distinct times, which are too few to measure serial "
                f"dependence: at least {_FEWEST_TIMES} are needed. The intervals are unreliable.",
            )
        elif last + 1 < FEWEST_CLUSTERS:
            yield Caution(
                f"few clusters of {name}",
                f"{name!r} has only {last + 1} clusters, which are too few: at least "
                f"{FEWEST_CLUSTERS} are needed. The adjusted intervals and tests are unreliable. "
                "Cluster at a finer level if the rows allow it.",
            )


def _thin_strata(design: Design) -> Iterator[Caution]:
    clustering = design.clustering
    if (name := clustering.strata) is None:
        return
    sizes = np.bincount(clustering.sampling_units(clustering.labels(design.frame))[1])
    unit = "row" if clustering.draws_rows else "cluster"
    if len(lone := design.frame[name].unique()[sizes == 1]):
        yield Caution(
            f"lone units in {name}",
            f"Only one {unit} is fitted in {len(lone):,} of the strata of {name!r}: "
            f"{listing(lone.tolist())}. Each is compared with the whole sample, which widens the "
            "intervals. Merge such a stratum with a similar one.",
        )
    if (freedom := np.maximum(sizes - 1, 1).sum()) < FEWEST_CLUSTERS - 1:
        yield Caution(
            f"few units in {name}",
            f"{sizes.sum()} {unit}s in {len(sizes)} strata of {name!r} leave {freedom} degrees of "
            f"freedom, which are too few: at least {FEWEST_CLUSTERS - 1} are needed. The adjusted "
            "intervals and tests are unreliable. Merge similar strata, or leave strata out.",
        )


def _lone_clusters(design: Design, codes: pd.DataFrame, exempt: np.ndarray) -> Iterator[Caution]:
    every = Rows(design.columns, design.weights, design.weights)
    inverse = support.inverse_gram(every.gram() if design.weighted else design.gram)
    shares = support.variance_shares(inverse, every, design.is_frequency)
    for name in design.clustering.clusters:
        sums = np.array([np.bincount(codes[name], each) for each in shares])
        counts = support.effective_count(sums.sum(axis=1), np.vecdot(sums, sums))
        few = counts < min(FEWEST_EFFECTIVE_CLUSTERS, _SMALL_SHARE * sums.shape[1])
        few |= [clusters_marked(column, codes[name].to_numpy()) == 1 for column in design.columns]
        few &= ~exempt
        if few.any():
            yield Caution(
                f"lone clusters of {name}",
                f"The estimate of {listing(np.array(design.names, dtype=object)[few])} rests on "
                f"one or two clusters of {name!r}, too few to show how clusters vary. Its "
                "adjusted interval is unreliable, and for a factor so is the intercept's.",
            )
