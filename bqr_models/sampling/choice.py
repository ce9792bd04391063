"""Which sampler runs."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from bqr_models.errors import InputError, listing
from bqr_models.inputs import needs, options
from bqr_models.inputs.limits import MOST_COLUMNS
from bqr_models.models.call import Call
from bqr_models.models.regression import Regression

if TYPE_CHECKING:
    from bqr_models.sampling.additions import Additions

SAMPLERS = ("auto", "gibbs", "screened", "grouped", "compound", "nuts")


class Choice(NamedTuple):
    """A sampler. The compound one also has the model's `additions`."""

    name: str
    kernel: str  # the sampler of the library's own variables
    additions: Additions | None = None


def choose_sampler(call: Call, sampler: str, *, compiled_only: bool = False) -> Choice:
    """Resolve "auto", and refuse a sampler that would not draw from this model's posterior."""
    options.choice("sampler", sampler, SAMPLERS[:-1] if compiled_only else SAMPLERS)
    is_other = compiled_only or call.additions or sampler not in ("auto", "gibbs")
    if is_other and len(call.regression.design.columns) > MOST_COLUMNS:
        raise InputError(
            f"A model with over {MOST_COLUMNS:,} columns can be sampled only as it was built, by "
            'bqr.fit or bqr.sample with sampler="auto" or "gibbs".'
        )
    if sampler != "nuts" and call.additions:
        return _with_additions(call, sampler, compiled_only)
    if sampler == "compound":
        raise InputError(
            "sampler='compound' is for a model with a custom function, or with variables or "
            'potentials that you have added. Use sampler="auto".'
        )
    name = _for_own_variables(call.regression, sampler, compiled_only)
    return Choice(name, name)


def _with_additions(call: Call, sampler: str, compiled_only: bool) -> Choice:
    from bqr_models.sampling.additions import Additions

    additions = Additions(call)
    if additions.obstacle:
        if sampler == "auto" and not compiled_only:
            return Choice("nuts", "nuts")
        raise InputError(
            f"The compound sampler does not apply, because {additions.obstacle}. Use "
            'sampler="nuts", or pm.sample() without a step.'
        )
    if additions.are_apart:
        wanted = "auto" if sampler == "compound" else sampler
        return Choice("compound", _for_own_variables(call.regression, wanted, True), additions)
    if sampler in ("screened", "grouped"):
        raise InputError(
            f"sampler={sampler!r} does not apply, because the additions are not independent of the "
            'model\'s own variables. Use sampler="compound".'
        )
    return Choice("compound", "gibbs", additions)


def _for_own_variables(regression: Regression, sampler: str, compiled_only: bool) -> str:
    if sampler == "screened" and regression.design.encoder.has_coded_coefficients:
        sampler = "gibbs"  # the screened sampler cannot take a factor that is held as codes
    exact = list(regression.likelihood.samplers_for(regression.data, regression.predictor))
    if not compiled_only:
        exact.append("nuts")
    refused = regression.design.source.refusals
    exact = [name for name in exact if needs.OF_SAMPLERS.get(name, set()).isdisjoint(refused)]
    if not exact:
        raise InputError("This model has no compiled step. Use pm.sample() without one.")
    if sampler != "auto" and sampler not in exact:
        raise InputError(f"sampler={sampler!r} does not apply to this model. Use {listing(exact)}.")
    return exact[0] if sampler == "auto" else sampler
