"""Features of the data that make a quantile fit unreliable, each put as advice."""

from bqr_models.inputs.design import Design

_FEWEST_BEYOND = 5


def thin_tail(design: Design, level: float) -> str | None:
    """Notice that too few rows lie beyond the quantile to locate it."""
    size, rows = design.columns.shape
    tail = min(level, 1 - level)
    needed = max(_FEWEST_BEYOND, size / 2 if tail < 0.25 else 0)
    if rows * tail >= needed - 1e-9:
        return None
    remedy = "a level nearer 0.5, fewer terms or more rows" if tail < 0.5 else "more rows"
    return (
        f"Too few rows lie beyond the {level:g} quantile: about {rows * tail:.2g} of {rows:,}, "
        f"where {needed:g} are needed. Its estimates and intervals are unreliable. Use {remedy}."
    )
