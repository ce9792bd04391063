"""A factory's call and what it learned as a file's header, and the call again from that."""

import json
import warnings
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from bqr_models import models
from bqr_models.errors import InputError
from bqr_models.inputs import options
from bqr_models.inputs.fitted_rows import Stored
from bqr_models.inputs.formulas.encoding import Learned
from bqr_models.inputs.formulas.source import Formula
from bqr_models.inputs.formulas.timeline import Timeline
from bqr_models.inputs.partitions.source import Partitions
from bqr_models.inputs.rows import InMemory
from bqr_models.io.saved import tables
from bqr_models.io.saved.earlier.headers import describe_rules, rules_in
from bqr_models.io.saved.tables import Arrays
from bqr_models.io.saved.values import describe, describe_each, restore, restore_each
from bqr_models.models.call import Call
from bqr_models.models.regression import Regression
from bqr_models.terms.added import Added
from bqr_models.terms.base import Term
from bqr_models.terms.custom import Custom, Outline, Piece
from bqr_models.terms.tracing import RowFunction

# Every term is given these again when it is rebuilt.
_REBUILT = {each.name for each in fields(Term)}


def describe_model(call: Call, arrays: Arrays) -> dict[str, Any]:
    """Describe the factory's call, or refuse if the description would not give the model back."""
    header = _describe(call, arrays)
    try:
        header = json.loads(json.dumps(header))
        with warnings.catch_warnings(action="ignore"):
            restore_model(header, arrays, call.regression.design.formula.trusted)
    except MemoryError:
        raise
    except Exception as error:  # the formula runs again, and can raise anything
        raise InputError(
            f"This fit cannot be saved, since its file would not open: {str(error).rstrip('.')}. "
            "Compute the formula's expressions as columns of the data, and fit it again."
        ) from error
    return header


def _describe(call: Call, arrays: Arrays) -> dict[str, Any]:
    regression, design = call.regression, call.regression.design
    formula, likelihood, data = design.formula, regression.likelihood, regression.data

    def of(owner: Any, names: Any) -> dict[str, Any]:
        return describe_each({name: getattr(owner, name) for name in names}, arrays)

    expressions, totals = {}, design.source.saved()
    for text, coding in design.encoder.codings.items():
        levels = coding.levels and pd.Index(coding.levels, tupleize_cols=False)
        expressions[text] = describe_each({"state": coding.state, "levels": levels}, arrays)
    return {
        "model": call.factory.__name__,
        "formula": formula.text,
        "variables": describe_each(formula.variables, arrays),
        **describe_rules(formula.rules),
        "data": tables.describe_table(call.table(), arrays),
        "timeline": design.timeline and _describe_timeline(design.timeline, arrays),
        "options": describe_each({n: x for n, x in call.options.items() if n != "custom"}, arrays),
        "custom": describe(_outline(regression), arrays),
        "derived": [each.name for each in call.added_in_context([])],
        "selection_rule": call.selection_rule,
        "expressions": expressions,
        "columns": of(design, ["names", "centres", "scales"])
        | {"indexed": design.encoder.has_coded_coefficients},
        "response": of(data, ["centre", "scale", "spread"]),
        "terms": {
            term.name: of(
                term, [x.name for x in fields(term) if x.name not in {*_REBUILT, *term.rebuilt}]
            )
            for term in regression.predictor.dense
        },
        "likelihood": of(likelihood, likelihood.learned),
        "totals": totals and describe_each(totals, arrays),
        "design": _signature(regression).tolist(),
    }


def restore_model(
    header: dict[str, Any], arrays: Arrays, trust_formula: bool, custom: RowFunction | None = None
) -> Call:
    """Build the model that was described, whatever this release's defaults are."""

    def part(key: str) -> dict[str, Any]:
        return restore_each(header[key], arrays)

    factory = getattr(models, options.choice("its model", header["model"], models.__all__))
    formula = Formula(
        str(header["formula"]),
        part("variables"),
        trusted=trust_formula,
        rules=rules_in(header),
    )
    frame = tables.restore_table(header["data"], arrays)
    source = Partitions.restored(**part("totals")) if header["totals"] else InMemory()
    learned = _learned(header, arrays) if "expressions" in header else None
    stored = Stored(frame, source, learned, _timeline(header.get("timeline"), arrays, formula))
    piece = _piece(restore(header.get("custom"), arrays), custom)
    call = Call.again(factory, formula, stored, part("options") | piece)
    found, saved = _signature(call.regression), header["design"]
    if len(found) != len(saved) or not np.allclose(found, saved, rtol=1e-6, atol=1e-6):
        raise InputError("its formula and data no longer give the design that was fitted.")
    states = {name: restore_each(state, arrays) for name, state in header["terms"].items()}
    regression = call.regression.restored(part("response"), states, part("likelihood"))
    rule = "hdi" if header.get("selection_rule") == "hdi" else None
    derived = tuple(Added(str(name), is_free=False) for name in header.get("derived", ()))
    return replace(call, regression=regression, selection_rule=rule, derived=derived)


def _describe_timeline(timeline: Timeline, arrays: Arrays) -> dict[str, Any]:
    return {
        "lags": list(timeline.names),
        "variables": describe_each(timeline.formula.variables, arrays),
        "data": tables.describe_table(timeline.table, arrays),
        "time": timeline.time,
    }


def _timeline(saved: dict[str, Any] | None, arrays: Arrays, formula: Formula) -> Timeline | None:
    if saved is None:
        return None
    own = replace(formula, variables=restore_each(saved["variables"], arrays))
    table = tables.restore_table(saved["data"], arrays)
    return Timeline(own, tuple(map(str, saved["lags"])), table, saved["time"])


def _outline(regression: Regression) -> dict[str, Any] | None:
    """Return what is known of any custom function, which stands for its code."""
    found = (term.outline for term in regression.predictor.of_kind(Custom))
    return next((outline._asdict() for outline in found), None)


def _piece(saved: dict[str, Any] | None, function: RowFunction | None) -> dict[str, Piece]:
    """Return the option ``custom``, if the fit had it."""
    if saved is None:
        if function is not None:
            raise InputError("it was fitted without a custom function. Leave custom out.")
        return {}
    added = tuple(Added(*each) for each in saved["added"])
    fields: dict[str, Any] = saved | {"added": added}
    return {"custom": Piece(function, Outline(**fields))}


def _learned(header: dict[str, Any], arrays: Arrays) -> Learned:
    expressions = {}
    for text, described in header["expressions"].items():
        found = restore_each(described, arrays)
        levels = found["levels"]
        expressions[text] = found["state"], None if levels is None else levels.tolist()
    return Learned(expressions, **restore_each(header["columns"], arrays))


def _signature(regression: Regression) -> np.ndarray:
    """Sum up each column and the response, in a way that rounding does not disturb."""
    columns, observed = regression.design.columns, regression.data.observed
    coded = []
    for coding, index in regression.design.indexed:
        coded += [index.codes, *coding.uncentred(index)]
    if (offset := regression.design.offset) is not None:
        coded.append(offset)
    probe = np.sin(np.arange(1.0, len(observed) + 1))
    return np.array([probe @ x / (np.linalg.norm(x) or 1.0) for x in [*columns, observed, *coded]])
