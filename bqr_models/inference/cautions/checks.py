"""The checks of a fit's errors, of which a likelihood may have its own."""

import functools
from collections.abc import Iterator

from bqr_models.inference.cautions.caution import Caution
from bqr_models.inference.cautions.inflation import inflated_sigma
from bqr_models.inference.cautions.ties import tie_advice
from bqr_models.inference.draws.posterior import Posterior
from bqr_models.likelihoods.base import Likelihood
from bqr_models.models.regression import Regression


class Checks:
    """The checks that suit errors with one scale σ, about a single fitted line."""

    def before_sampling(self, regression: Regression) -> list[Caution]:
        """Describe what would make sampling slow and fruitless."""
        return []

    def of_errors(self, posterior: Posterior, prior_conflicts: bool) -> Iterator[Caution]:
        """Describe residuals that the likelihood cannot account for."""
        if tied := tie_advice(posterior):
            yield Caution.at(posterior.level, "ties", tied)
        # A fit that the prior holds away from the data has large residuals for that reason.
        if prior_conflicts or posterior.regression.data.least_sigma:
            return
        if inflated := inflated_sigma(posterior, bool(tied)):
            yield Caution.at(posterior.level, "inflated sigma", inflated)

    def of_response(self, posterior: Posterior) -> list[tuple[str, str]]:
        """Return the kind and the text of each doubt about a response that is partly hidden."""
        observed, location = posterior.regression.data.observed, posterior.mean_location()
        found = posterior.likelihood.response.cautions(posterior.design, observed, location)
        return [("response", text) for text in found]

    def mixing_advice(self, posterior: Posterior, usual: str, chains_disagree: bool) -> str:
        """Say what to do about chains that have not converged, given the `usual` advice."""
        return usual


@functools.singledispatch
def checks_for(likelihood: Likelihood) -> Checks:
    """Return the usual checks, unless a file in this folder registers others for the likelihood."""
    return Checks()
