"""From a formula and a table to a checked, standardised design."""

import functools
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bqr_models.errors import InputError
from bqr_models.inputs import options
from bqr_models.inputs.absorption import warn_if_absorbed, warn_if_groups_are_fixed
from bqr_models.inputs.clustering import Clustering
from bqr_models.inputs.collinearity import (
    Dependence,
    dependence,
    tolerance_for,
    warn_if_redundant,
)
from bqr_models.inputs.fitted_rows import RowReader, Stored
from bqr_models.inputs.formulas.codings import (
    require_row_wise_response,
)
from bqr_models.inputs.formulas.encoding import Encoder, Learned
from bqr_models.inputs.formulas.indexed import Codes, IndexCoding
from bqr_models.inputs.formulas.parsing import ParsedFormula
from bqr_models.inputs.formulas.source import Formula
from bqr_models.inputs.formulas.term_names import TermNames
from bqr_models.inputs.formulas.timeline import Timeline
from bqr_models.inputs.formulas.unit_means import learn_with_means
from bqr_models.inputs.frames import (
    as_frame,
)
from bqr_models.inputs.limits import check_magnitude
from bqr_models.inputs.needs import Need
from bqr_models.inputs.numeric_response import as_numbers
from bqr_models.inputs.points import Points
from bqr_models.inputs.rows import InMemory, RowSource
from bqr_models.inputs.rules import Rules
from bqr_models.inputs.scaling import standardise
from bqr_models.inputs.within_units import warn_of_feedback, warn_unless_within
from bqr_models.kernels.compiling import Floats
from bqr_models.kernels.numerics import tall
from bqr_models.kernels.plumbing.rows import Index

_ROUNDING = 1e-14  # relative, of a difference between two floats


@dataclass(frozen=True)
class Design:
    """A sample of the rows that a model is fitted to, and the `source` of them all.

    The sample is every row, unless the data are partitioned.

    `columns` has one row per coefficient: the intercept's, those of any special terms, and then
    the slopes'. Each has had its entry of `centres` subtracted, and been divided by its `scales`.
    """

    frame: pd.DataFrame  # the columns that the formula, the clustering and any censoring read
    encoder: Encoder
    response: pd.Series
    weights: Floats
    columns: Floats
    standardized: bool
    centres: Floats
    scales: Floats
    clustering: Clustering
    weight_type: str | None
    restored: bool  # whether it comes from a saved fit
    indices: tuple[Index, ...]  # the rows' codes in each of the encoder's index terms
    source: RowSource = field(default_factory=InMemory)
    timeline: Timeline | None = None  # from which new rows take their lags
    offset: Floats | None = None  # the part of each row's μ that has no coefficient

    @property
    def formula(self) -> Formula:
        """The formula, with the caller's variables that it uses."""
        return self.encoder.formula.source

    @property
    def rules(self) -> Rules:
        """The present rules, or those of the release that made a saved fit."""
        return self.formula.rules

    @property
    def count(self) -> int:
        """How many rows are fitted."""
        return self.source.count(self.weights)

    @property
    def total_weight(self) -> float:
        """The sum of all the rows' weights."""
        return self.source.total_weight(self.weights)

    @property
    def is_frequency(self) -> bool:
        """Whether each weight counts copies of its row."""
        return self.weight_type == "frequency"

    @property
    def copies(self) -> Floats:
        """How many observations each row stands for."""
        return self.weights if self.is_frequency else np.broadcast_to(1.0, self.weights.shape)

    @property
    def observations(self) -> int:
        """How many all the rows stand for."""
        return round(self.total_weight) if self.is_frequency else self.count

    def without(self, positions: list[int]) -> "Design":
        """Return the design as a prior sees it, if that does not cover some of its slopes."""
        if not positions:
            return self
        kept, encoder = np.delete(np.arange(len(self.names)), positions), self.encoder
        names, sources = (tuple(each[at] for at in kept) for each in (self.names, encoder.sources))
        arrays = {name: getattr(self, name)[kept] for name in ("columns", "centres", "scales")}
        return replace(self, encoder=replace(encoder, names=names, sources=sources), **arrays)

    def require_row_wise(self) -> None:
        """Refuse a formula that would mean something else for a subset of the rows."""
        if lags := self.encoder.formula.lags:
            raise InputError(
                f"The term {next(iter(lags))!r} depends on all the rows and their order, which a "
                "subset or another table would not keep. To score forecasts, use bqr.backtest. "
                "Otherwise compute it as a column of the data first."
            )
        self.encoder.require_row_wise()
        require_row_wise_response(self.encoder.formula, self.frame)

    @property
    def names(self) -> tuple[str, ...]:
        """The coefficients' names."""
        return self.encoder.names

    @functools.cached_property
    def term_names(self) -> TermNames:
        """What finds the coefficients that a user names."""
        return TermNames(self.encoder)

    @property
    def has_intercept(self) -> bool:
        """Whether the first column is the intercept's, and the others are centred."""
        return self.names[:1] == ("Intercept",)

    @property
    def slopes(self) -> slice:
        """The block of the ordinary slopes, to which the next four properties refer."""
        ends = (block.stop for block in self.encoder.special.values())
        return slice(max(ends, default=int(self.has_intercept)), len(self.names))

    @property
    def terms(self) -> tuple[str, ...]:
        """The slopes' names, which label the dimension ``term``."""
        return self.names[self.slopes]

    @property
    def predictors(self) -> Floats:
        """The slopes' columns."""
        return self.columns[self.slopes]

    @property
    def centre(self) -> Floats:
        """The centres of the slopes' columns."""
        return self.centres[self.slopes]

    @property
    def scale(self) -> Floats:
        """The scales of the slopes' columns."""
        return self.scales[self.slopes]

    @functools.cached_property
    def tolerance(self) -> float:
        """The part of a column's sd below which it counts as exactly collinear with the others."""
        return tolerance_for(self.frame)

    @functools.cached_property
    def gram(self) -> Floats:
        """X'X, without the weights."""
        return tall.gram(self.columns)

    def collinearity(self, block: slice) -> Dependence:
        """Classify some of the columns, of which there must be no more than rows."""
        return dependence(self.columns[block], self.gram[block, block], self.tolerance)

    @property
    def weighted(self) -> bool:
        """Whether any row's weight differs from one."""
        return bool((self.weights != 1).any())

    @property
    def is_structured(self) -> bool:
        """Whether it has index terms, smooths or a custom function."""
        return bool(self.indices) or self.encoder.formula.is_structured or self.has_custom

    @property
    def is_plain(self) -> bool:
        """Whether `columns` is all there is to it: every row, with no structure beside it."""
        return self.source.is_whole and not self.is_structured

    @property
    def has_custom(self) -> bool:
        """Whether a function of the user's adds to what its columns and codes give."""
        return self.encoder.formula.custom_inputs is not None

    @property
    def needs(self) -> set[Need]:
        """What its formula asks of a likelihood."""
        return {Need.STRUCTURE} if self.encoder.formula.is_structured else set()

    @property
    def indexed(self) -> list[tuple[IndexCoding[Encoder], Index]]:
        """The coding of each index term, with the fitted rows' codes in it."""
        return list(zip(self.encoder.indexed, self.indices, strict=True))

    @property
    def random_indices(self) -> list[Index]:
        """The rows' codes in each term whose effects are drawn from a population."""
        return [index for coding, index in self.indexed if coding.is_random]

    @property
    def is_random_effect(self) -> np.ndarray:
        """For each effect of the index terms, end to end, whether it is drawn from a population."""
        is_random = np.array([each.is_random for each in self.encoder.indexed], dtype=bool)
        return is_random.repeat([index.width for index in self.indices])

    @property
    def effect_count(self) -> int:
        """How many effects the index terms have."""
        return sum(index.width for index in self.indices)

    @property
    def coefficient_count(self) -> int:
        """How many coefficients there are in all: one for each column and for each effect."""
        return len(self.columns) + self.effect_count

    def without_random_effects(self, points: Points) -> Points:
        """Return the points with every random effect at its population's mean of zero."""
        pairs = zip(self.encoder.indexed, points.indices, strict=False)
        return points._replace(indices=tuple(x for coding, x in pairs if not coding.is_random))

    @property
    def points(self) -> Points:
        """The fitted rows."""
        positions = np.arange(len(self.weights)) if self.has_custom else None
        return Points(self.columns, self.indices, positions, offset=self.offset)

    def with_lags(self, data: Any, response: bool = False, quiet: bool = False) -> pd.DataFrame:
        """Give new rows a column for each lag of the predictors, and of the `response` if asked.

        A column that they already have, such as ``lag(y)``, stands as it is.
        """
        table, formula = as_frame(data), self.encoder.formula
        of_predictors = [name for name in formula.lags_of_predictors if name not in table]
        of_response = [name for name in formula.response.lags if response and name not in table]
        if not (lacking := dict.fromkeys([*of_predictors, *of_response])):
            return table
        if self.timeline is None or not lacking.keys() <= {*self.timeline.names}:
            raise InputError(
                f"The term {next(iter(lacking))!r} depends on all the rows, and this fit does not "
                "hold the earlier ones. Give the new rows a column of that name, or fit it again."
            )
        table = self.timeline.completed(table, lacking)
        if not quiet:
            self.timeline.warn_if_lacking(table, of_predictors)
        return table

    def points_of(self, data: Any, groups: bool = True) -> tuple[pd.Index, Points]:
        """Return the index and points of new data, or of the fitted rows for None.

        Without `groups`, the data need no columns for the random effects, which are left out.
        """
        data = data if data is None else self.with_lags(data)
        index, columns = self.columns_of(data)
        if data is None:
            return index, self.points
        encoder, table = self.encoder, as_frame(data)
        points = Points(
            columns, encoder.indices(table, random=groups), offset=encoder.offset(table)
        )
        if (read := encoder.formula.custom_inputs) is None:
            return index, points
        if (own := table[list(read)]).equals(self.frame[list(read)]):
            return index, points._replace(positions=self.points.positions)
        return index, points._replace(table=own)

    def columns_of(self, data: Any) -> tuple[pd.Index, Floats]:
        """Return the index and `columns` of new data, or of the fitted rows for None."""
        if data is None:
            self.source.require_whole("Predicting the fitted rows")
            return self.frame.index, self.columns
        return self.rules.version_of(new_columns)(self, self.with_lags(data))

    def numeric_response(self) -> Floats:
        """Return a copy of the response, which must be finite numbers that vary."""
        return as_numbers(self.response)

    def less_offset(self, latent: Floats) -> Floats:
        """Return what any offset leaves of a latent response, for the terms to explain."""
        if self.offset is None:
            return latent
        left = latent - self.offset
        if np.ptp(left) <= _ROUNDING * np.abs(latent).max():
            raise InputError(
                f"The response {self.response.name!r} less its offset is constant, so there is "
                "nothing to fit."
            )
        check_magnitude(self.encoder.formula.offsets[0].text, np.abs(left).max())
        return left


def new_columns(design: Design, data: Any) -> tuple[pd.Index, Floats]:
    """Return the index of new data, and their columns, centred and scaled as the design's are."""
    index, columns = design.encoder.encode(data)
    columns -= design.centres[:, None]
    columns /= design.scales[:, None]
    return index, columns


def build_design(
    formula: str | Formula,
    data: Any,
    *,
    weights: Any = None,
    weight_type: str | None = None,
    cluster: Any = None,
    time: Any = None,
    strata: Any = None,
    na_action: str = "drop",
    standardize: bool = True,
    structured: bool = False,
    codes: Codes = Codes.NEVER,
    indexed: bool = False,
    shrunk: bool = False,
    pools_units: bool = False,
    limit_columns: tuple[str, ...] = (),
    upper_column: str | None = None,
    custom_inputs: tuple[str, ...] | None = None,
) -> Design:
    """Check the data, and apply the formula to its usable rows.

    The caller says whether its model can be `structured` by group terms and smooths, and when it
    takes a large factor as `codes`; `indexed` is short for `Codes.IF_QUICKER`. Slopes that are
    `shrunk` may be collinear. `custom_inputs` are the columns that a custom function reads. With
    an `upper_column`, which is among the `limit_columns`, the response is an interval's lower end.
    A model that `pools_units` takes ``fe()`` as a group term with the predictors' means.
    """
    options.choice("na_action", na_action, ("drop", "raise"))
    standardize = options.flag("standardize", standardize)
    reader = RowReader(
        weights=weights,
        weight_type=weight_type,
        clustering=Clustering.of(cluster, time, strata),
        na_action=na_action,
        structured=structured,
        limit_columns=limit_columns,
        upper_column=upper_column,
        custom_inputs=custom_inputs,
    )
    rows, restored = reader.read(formula, data), isinstance(data, Stored)
    parsed, frame, learned = rows.formula, rows.frame, data.learned if restored else None
    if indexed:
        codes = Codes.IF_QUICKER
    if restored and not (learned and learned.indexed):
        codes = Codes.NEVER
    if pools_units and parsed.fixed:
        encoder, columns = learn_with_means(parsed, frame, learned, rows.weights)
    else:
        encoder, columns = Encoder.learn(parsed, frame, learned, codes)
    encoder, indices = encoder.fitted_to(frame, rows.weights)
    design = Design(
        frame=frame,
        encoder=encoder,
        response=rows.response,
        weights=rows.weights,
        columns=columns,
        standardized=standardize,
        centres=np.zeros(len(columns)),
        scales=np.ones(len(columns)),
        clustering=rows.clustering,
        weight_type=weight_type,
        restored=restored,
        indices=indices,
        timeline=rows.timeline,
        offset=encoder.offset(frame),
    )
    _standardise_columns(design, learned)
    if not learned:
        _warn_of_unidentified(design, parsed, shrunk)
    return design


def _standardise_columns(design: Design, learned: Learned | None) -> None:
    """Centre and scale a new design's columns in place, since a copy could exhaust the memory."""
    columns, centres, scales = design.columns, design.centres, design.scales
    if learned:
        centres[:], scales[:] = learned.centres, learned.scales
        columns -= centres[:, None]
        columns /= scales[:, None]
        return
    centred, scaled = design.has_intercept, design.standardized
    for j in range(centred, len(columns)):
        moments = standardise(columns[j], design.weights, centred=centred, scaled=scaled)
        centres[j], scales[j] = moments
        check_magnitude(design.names[j], scales[j])


def _warn_of_unidentified(design: Design, parsed: ParsedFormula, shrunk: bool) -> None:
    """Warn of columns that others, or the index terms, already determine."""
    encoder, columns, frame = design.encoder, design.columns, design.frame
    centred = design.has_intercept
    # Beside an intercept, a factor with one level gets no column at all.
    unvaried = [name for name, levels in encoder.categories.items() if len(levels) == 1]
    exempt = encoder.penalised | encoder.of_fixed_effects
    free = np.flatnonzero(~exempt)[centred:] if exempt.any() else slice(centred, None)
    names, predictors = np.array(design.names, dtype=object)[free].tolist(), columns[free]
    gram = design.gram[free][:, free] if len(names) <= len(frame) else None
    warn_if_redundant(predictors, gram, names, unvaried, design.tolerance, shrunk)
    factors = {coding.name: index for coding, index in design.indexed if not coding.is_random}
    ordinary = {text: index for text, index in factors.items() if text not in parsed.fixed}
    warn_if_absorbed(predictors, names, ordinary, centred)
    if parsed.fixed:
        warn_unless_within(encoder, columns, frame)
        warn_of_feedback(parsed, frame)
    if not shrunk:
        warn_if_groups_are_fixed(predictors, design.indexed, centred)
