"""Features of the data that make a quantile fit unreliable, each put as advice."""

from bqr_models.inputs.design import Design

_FEWEST_BEYOND = 5


def thin_tail(design: Design, level: float) -> str | None:
    """Notice that too few rows lie beyond the quantile to locate it."""
    size, rows = design.columns.shape
    tail = min(level, 1 - level)
    needed = max(_FEWEST_BEYOND, size / 2 if tail < 0.25 else 0)
    if rows * tail >= needed - 1e-9:
        return _thin_weights(design, level, needed / tail) if design.weighted else None
    remedy = "a level nearer 0.5, fewer terms or more rows" if tail < 0.5 else "more rows"
    return (
        f"Too few rows lie beyond the {level:g} quantile: about {rows * tail:.2g} of {rows:,}, "
        f"where {needed:g} are needed. Its estimates and intervals are unreliable. Use {remedy}."
    )


def _thin_weights(design: Design, level: float, needed: float) -> str | None:
    weights = design.weights
    total = weights.sum()
    if total < needed - 1e-9:
        cause = f"add up to {total:.3g}"
        remedy = "Unless that is meant, divide them by their mean"
    elif (effective := total**2 / (weights @ weights)) < needed - 1e-9:  # Kish's sample size
        cause = f"are so uneven that they count as {effective:.3g} rows"
        remedy = "Trim the largest"
    else:
        return None
    return (
        f"The weights of the {len(weights):,} rows {cause}, where the {level:g} quantile needs "
        f"{needed:.0f}. Its estimates and intervals are unreliable. {remedy}."
    )
