"""What is doubtful about a fit's data, each put as advice."""

from collections.abc import Iterator
from operator import itemgetter

from bqr_models.inference.cautions import rows
from bqr_models.inference.cautions.caution import Caution, one_for_each_cause
from bqr_models.inference.cautions.censoring import open_ended
from bqr_models.inference.cautions.checks import checks_for
from bqr_models.inference.cautions.clusters import FixedEffects, thin_clusters
from bqr_models.inference.cautions.diagnostics import chains_disagree
from bqr_models.inference.cautions.group_spread import distorted_spread
from bqr_models.inference.cautions.groups import biased_by_small_units, small_groups
from bqr_models.inference.cautions.own_parts import (
    ignored_dependence,
    latent_off_median,
    linked_levels,
)
from bqr_models.inference.cautions.prior_conflict import prior_conflict
from bqr_models.inference.cautions.shapes import contradicted_shapes
from bqr_models.inference.cautions.share_below import share_far_from_level
from bqr_models.inference.cautions.steps import inside_zeros
from bqr_models.inference.cautions.support import thin_support, unreported
from bqr_models.inference.draws.posterior import Posterior
from bqr_models.models.regression import Regression

_OFF_LEVEL = {"ties", "prior conflict", "inflated sigma", "likelihood"}


def foreseen(regression: Regression) -> list[Caution]:
    """Describe what can be told before sampling, which it would make slow and fruitless."""
    return checks_for(regression.likelihood).before_sampling(regression)


def data_cautions(posteriors: list[Posterior], dependence: bool = True) -> list[str]:
    """Describe what is doubtful about the data, in one message for each cause.

    Without `dependence`, leave out what only the intervals for clusters and times suffer from.
    """
    found = [caution for posterior in posteriors for caution in _in_every_chain(posterior)]
    design = posteriors[0].design
    levels = tuple(each.level for each in posteriors if each.level)
    fixed = FixedEffects.of(design)
    exempt = unreported(design, fixed.coefficients)
    found += [*thin_support(design, levels, exempt), *small_groups(design, levels, fixed.terms)]
    reported = [level for each in posteriors for level in each.likelihood.reported_levels]
    if zeros := inside_zeros(posteriors[0], reported):
        found.append(Caution("zeros", zeros))
    if dependence:
        found += thin_clusters(design, exempt)
    if dependence:
        found += ignored_dependence(posteriors[0]) + linked_levels(posteriors)
    return one_for_each_cause(found)


def _in_every_chain(posterior: Posterior) -> list[Caution]:
    """Return a posterior's cautions, without blaming the data for a stray chain.

    Where the chains disagree, a caution stands only if each chain alone gives one of its kind.
    """
    cautions = _checked(posterior)
    if cautions and chains_disagree(posterior):
        for chain in range(posterior.coefficients.shape[1]):
            kinds = {each.kind for each in _checked(posterior.subset(itemgetter([chain])))}
            cautions = [caution for caution in cautions if caution.kind in kinds]
    return cautions


def _checked(posterior: Posterior) -> list[Caution]:
    """Return the cautions that name a cause, or else that of a fit that is off its level."""
    found, small = list(_cautions(posterior)), list(biased_by_small_units(posterior))
    if small or posterior.ties or any(each.kind in _OFF_LEVEL for each in found):
        return found + small
    return found + share_far_from_level(posterior)


def _cautions(posterior: Posterior) -> Iterator[Caution]:
    design, likelihood, level = posterior.design, posterior.likelihood, posterior.level
    if likelihood.is_working and level:
        yield from rows.thin_tail(design, level)
        if likelihood.rate == 1:
            yield from rows.heavy_weights(design)
    conflict = prior_conflict(posterior)
    yield from checks_for(likelihood).of_errors(posterior, prior_conflicts=bool(conflict))
    if conflict:
        yield Caution.at(level, "prior conflict", conflict)
    yield from contradicted_shapes(posterior)
    for kind, text in posterior.regression.predictor.cautions(posterior):
        yield Caution.at(level, kind, text)
    for text in likelihood.cautions(posterior.draws, posterior.regression.data):
        yield Caution.at(level, "likelihood", text)
    yield from distorted_spread(posterior)
    yield from latent_off_median(posterior)
    if not likelihood.response.conjugate:
        for kind, text in _response_findings(posterior):
            yield Caution.at(level if posterior.has_siblings else None, kind, text)


def _response_findings(posterior: Posterior) -> Iterator[tuple[str, str]]:
    """Yield the checks of a binary or censored response."""
    own = checks_for(posterior.likelihood).of_response(posterior)
    # A binary response's own caution says the same.
    is_said = "response" in dict(own) and posterior.likelihood.response.has_classes
    if not is_said and (text := open_ended(posterior)):
        yield "one-sided slope", text
    yield from own
