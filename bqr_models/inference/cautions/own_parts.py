"""What a reader should know of a model that has parts of the user's own."""

from collections.abc import Iterator, Sequence
from itertools import compress, pairwise

import numpy as np

from bqr_models.errors import listing
from bqr_models.inference.adjustment.unadjusted import is_left_alone
from bqr_models.inference.cautions.caution import Caution
from bqr_models.inference.draws.posterior import Posterior

# Between the draws of two levels, which chance hardly reaches with an ESS of over 100.
_LINKED = 0.4


def added_notes(posteriors: Sequence[Posterior]) -> list[str]:
    """Say which variables a summary abridges, and why any lack adjusted intervals."""
    first, notes = posteriors[0], []
    if abridged := [each.about.name for each in first.added if each.is_abridged]:
        notes.append(
            f"Only the first entries are shown of {listing(abridged)}, with a value for each row. "
            "They are all in idata."
        )
    if first.latent:
        notes.append(
            f"There are no adjusted intervals, because each row has its own value of "
            f"{listing(first.latent)}. That value takes up the row's error, so the row's "
            "likelihood does not show how far it sways the other variables. Their "
            "estimates also rely on the shape that the model gives the errors."
        )
    elif first.added and first.is_adjusted:
        shown = [name for each in first.added for name in each.shown]
        alone = {name: None for x in posteriors for name in compress(shown, is_left_alone(x))}
        if alone:
            notes.append(
                f"Report the HDI where {listing(alone)} have no adjusted interval. The adjustment "
                "corrects what the response says of a continuous variable. These are discrete, or "
                "rest on their priors or on other data."
            )
    return notes


def ignored_dependence(posterior: Posterior) -> list[Caution]:
    """Say where clusters, times or sampling weights do not reach the intervals."""
    design, predictor = posterior.design, posterior.regression.predictor
    if not (design.clustering or design.weight_type == "sampling"):
        return []
    if posterior.latent:
        text = (
            f"Each row has its own value of {listing(posterior.latent)}, so there are no adjusted "
            "intervals. The intervals take the rows as independent, whatever cluster, time and "
            "weight_type say."
        )
    elif observed := predictor.user_variables.observed:
        text = (
            "cluster, time and weights apply only to the response. The intervals take the rows "
            f"of {listing(observed)} as the custom function declares them."
        )
    else:
        return []
    return [Caution("clusters ignored", text)]


def linked_levels(posteriors: Sequence[Posterior]) -> list[Caution]:
    """Notice an addition that ties the levels together, each of which sees the same rows."""
    if not (posteriors[0].extended and posteriors[0].is_adjusted):
        return []
    for lower, upper in pairwise(x.working - x.working.mean(axis=0) for x in posteriors):
        sizes = np.linalg.norm(lower, axis=0) * np.linalg.norm(upper, axis=0)
        if (np.abs(np.vecdot(lower.T, upper.T)) > _LINKED * sizes).any():
            text = (
                "What was added to the model ties its levels together. Each level then counts the "
                "others' rows as further data, though they are the same rows, so even the adjusted "
                'intervals are too narrow. For levels that share a model, use model="joint".'
            )
            return [Caution("linked levels", text)]
    return []


def latent_off_median(posterior: Posterior) -> Iterator[Caution]:
    """Doubt a working likelihood's skewness, where a latent value shares the error with it."""
    is_skewed = posterior.level not in {None, 0.5} and posterior.likelihood.why_not_predictive
    if posterior.latent and is_skewed:
        text = (
            f"each row has its own value of {listing(posterior.latent)}, so the fit relies on the "
            "errors' whole distribution. Away from the median the working likelihood is skewed "
            'whatever the data, which biases the estimates. Use model="joint".'
        )
        yield Caution.at(posterior.level, "latent values", text)
