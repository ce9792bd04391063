"""What tables and plots call the coefficients: ``year = 2005 × treated``, and not its code."""

import re

import numpy as np

from bqr_models.inputs.formulas.codings import Coding
from bqr_models.inputs.formulas.factors import spelt

_POWERS = str.maketrans("23456789", "²³⁴⁵⁶⁷⁸⁹")


def marked_levels(coding: Coding, reduced: bool) -> list[int] | None:
    """Return the level that each of a factor's columns marks, if they are dummies."""
    if coding.levels is None:
        return None
    matrix = np.array(coding.columns([np.arange(len(coding.levels))], reduced))
    if not matrix.size or not np.isin(matrix, (0, 1)).all() or (matrix.sum(axis=1) != 1).any():
        return None
    return matrix.argmax(axis=1).tolist()


def part_labels(coding: Coding, reduced: bool) -> list[str]:
    """Label the columns of one expression."""
    if (marked := marked_levels(coding, reduced)) is not None:
        return [level_label(coding, (coding.levels or [])[at]) for at in marked]
    text = coding.expression.text
    return [name.replace(text, subject(coding), 1) for name in coding.names(reduced)]


def subject(coding: Coding) -> str:
    """Spell an expression without ``C()``, ``I()``, ``np.`` and backquotes."""
    expression = coding.expression
    if expression.bare_column:
        return expression.bare_column
    if expression.function in ("C", "I"):
        expression = expression.argument() or expression
    text = re.sub(r"(?<![\w.])np\.", "", expression.text).replace("`", "")
    return re.sub(r" \*\* ([2-9])(?![\d.])", lambda power: power[1].translate(_POWERS), text)


def level_label(coding: Coding, level: object) -> str:
    """Label one level of a factor."""
    if level is True:
        return subject(coding)
    return f"{subject(coding)} = {str(spelt(level)).removesuffix(' 00:00:00')}"
