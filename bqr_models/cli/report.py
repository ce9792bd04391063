"""`bqr report`."""

from bqr_models.cli import flags, output
from bqr_models.cli.summary import load


def report(
    saved: flags.Saved,
    path: flags.PageOutput,
    prob: flags.Prob = 0.95,
    trust_formula: flags.Trust = False,
) -> None:
    """Write a saved fit's tables, plots and diagnostics as one HTML page.

    Example: bqr report engel.nc --output engel.html
    """
    output.check_path(path, [saved])

    import matplotlib

    from bqr_models.cli.page import page
    from bqr_models.inputs import options

    options.probability("prob", prob)
    matplotlib.use("agg")  # the process is the command's own, and must open no window
    output.write_text(page(load(saved, trust_formula), prob), path)
