"""Opening a saved fit."""

import os

from bqr_models.errors import InputError
from bqr_models.results.fit import Fit
from bqr_models.results.storage import netcdf


def load(path: str | os.PathLike[str], *, trust_formula: bool = False) -> Fit:
    """Open a file that `Fit.save` wrote, in this release or an earlier one.

    Parameters
    ----------
    path : str or Path
    trust_formula : bool
        A formula is Python code. By default it may use only operators, formulaic's transforms and
        NumPy's mathematical functions. True evaluates any formula: use it only for a file whose
        author you would let run a program.

    Returns
    -------
    Fit

    Raises
    ------
    InputError
        If the file is missing, damaged, of another kind or of a newer format.
    """
    if not isinstance(trust_formula, bool):
        raise InputError(f"trust_formula must be True or False, not {trust_formula!r}.")
    return Fit(*netcdf.read(path, trust_formula))
