"""Variable selection by EM (Zhao and Lian 2016): the entry point and its result."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bqr_models.errors import ConvergenceWarning, InputError, warn
from bqr_models.inputs import options
from bqr_models.inputs.design import build_design
from bqr_models.optimize import arguments
from bqr_models.optimize.check_loss import CheckLoss
from bqr_models.optimize.estimate import Estimate
from bqr_models.optimize.spike_path import Mode, SpikePath


@dataclass(frozen=True, repr=False, eq=False)
class EMVSFit(Estimate):
    """The terms that `emvs` chose, their coefficients, and the path that led to them.

    `coef` and `predict` use a quantile regression on the chosen terms, so the other coefficients
    are exactly zero. The posterior modes are in `coef_path`.

    Attributes
    ----------
    annealed : bool
        Whether the annealed path won. Every other attribute describes the winning path.
    """

    _modes: list[Mode]
    _chosen: Mode
    annealed: bool

    @property
    def spike_variance(self) -> float:
        """The chosen v₀."""
        return self._chosen.spike

    @property
    def converged(self) -> bool:
        """Whether EM converged at every point of the path."""
        return all(mode.converged for mode in self._modes)

    @property
    def inclusion(self) -> pd.Series:
        """Each term's probability of being in the slab, given the chosen mode."""
        return pd.Series(self._chosen.inclusion, self._terms, name="inclusion")

    @property
    def path(self) -> pd.DataFrame:
        """One row for each spike variance: the criterion, the mode's parameters and the effort."""
        rows = [
            {
                "terms": int((mode.inclusion > 0.5).sum()),
                "criterion": mode.criterion,
                "chosen": mode is self._chosen,
                "sigma": mode.state.scale * self._loss.spread,
                "slab_variance": mode.state.slab,
                "slab_share": mode.state.share,
                "log_posterior": mode.log_posterior,
                "iterations": mode.iterations,
                "converged": mode.converged,
            }
            for mode in self._modes
        ]
        return pd.DataFrame(rows, self._spikes)

    @property
    def coef_path(self) -> pd.DataFrame:
        """The slopes at each mode, in the data's units: spike variance by term."""
        slopes = np.array([mode.state.slopes for mode in self._modes])
        factors = self._loss.spread / self._design.scale
        return pd.DataFrame(slopes * factors, self._spikes, self._terms)

    @property
    def inclusion_path(self) -> pd.DataFrame:
        """The inclusion probabilities at each mode: spike variance by term."""
        inclusion = np.array([mode.inclusion for mode in self._modes])
        return pd.DataFrame(inclusion, self._spikes, self._terms)

    def select(self) -> pd.DataFrame:
        """Say which terms are more likely in the slab than in the spike, at the chosen mode.

        Returns
        -------
        DataFrame
            Indexed by term, with the boolean `selected`, `coef` and `inclusion`.
        """
        return super().select().assign(selected=self.inclusion > 0.5, inclusion=self.inclusion)

    @property
    def _spikes(self) -> pd.Index:
        return pd.Index([mode.spike for mode in self._modes], name="spike_variance")

    def _describe(self) -> tuple[str, list[str], pd.DataFrame]:
        facts = [
            f"spike variance {self.spike_variance:.3g}, the best of {len(self._modes)} by extended "
            f"BIC{', with annealing' * self.annealed}"
        ]
        if not self.converged:
            facts.append("Warning: EM did not converge. Raise max_iterations.")
        return "EM variable selection", facts, self.coef.to_frame().assign(inclusion=self.inclusion)


def emvs(
    formula: str,
    data: Any,
    *,
    quantile: float = 0.5,
    spike_variance: float | Sequence[float] | None = None,
    temperatures: float | Sequence[float] | None = 2.0,
    tolerance: float = 0.01,
    max_iterations: int = 300,
    na_action: str = "drop",
) -> EMVSFit:
    """Select the terms that matter at one quantile, by EM under a spike-and-slab prior.

    Each slope is N(0, δv₀) or N(0, δv₁), with an asymmetric Laplace likelihood of scale δ (Zhao and
    Lian 2016). EM follows the posterior mode as v₀ grows, which drops the terms from the weakest
    to the strongest. Of the sets of terms on that path, the one with the least extended BIC wins.
    Nothing is random.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ ."``. There may be more terms than rows.
    data : DataFrame
        Or anything that converts to one.
    quantile : float, default 0.5
        The level.
    spike_variance : float or sequence of float, optional
        The values of v₀, for standardised data. By default they grow by half at each point, from
        a spike that keeps almost every term to one that keeps none.
    temperatures : float, sequence of float or None, default 2
        A second path is annealed: at each v₀ it cools through these temperatures to 1. The path
        with the better set of terms is returned. None leaves the second path out.
    tolerance : float, default 0.01
        EM stops when an iteration raises the log posterior by less.
    max_iterations : int, default 300
        At each v₀ and temperature. An iteration is three EM steps, with an extrapolation.
    na_action : {"drop", "raise"}, default "drop"
        What to do with rows that have missing values.

    Returns
    -------
    EMVSFit

    Warns
    -----
    ConvergenceWarning
        If EM ran out of iterations anywhere on the returned path.

    Examples
    --------
    >>> fit = bqr.emvs("lpsa ~ .", bqr.load_dataset("prostate"))
    >>> table = fit.select()
    """
    levels = arguments.one_level(quantile)
    spikes = None
    if spike_variance is not None:
        spikes = arguments.ascending("spike_variance", spike_variance, above=0)
    schedules: list[list[float]] = [[]]
    if temperatures is not None:
        schedules.append(arguments.ascending("temperatures", temperatures, above=1)[::-1].tolist())
    tolerance = options.number("tolerance", tolerance, above=0)
    max_iterations = options.count("max_iterations", max_iterations, 1)
    design = build_design(formula, data, na_action=na_action)
    if not design.terms:
        raise InputError(f"The formula {formula!r} has no terms to select from.")

    loss = CheckLoss.of(design, levels)
    search = SpikePath(loss, tolerance, max_iterations)
    paths = [search.follow(spikes, schedule) for schedule in schedules]
    modes = min(paths, key=lambda path: _best(path).criterion)
    if stalled := sum(not mode.converged for mode in modes):
        warn(
            f"EM did not converge within {max_iterations:,} iterations at {stalled} of "
            f"{len(modes)} spike variances, so the selection may be off. Raise max_iterations.",
            ConvergenceWarning,
        )
    chosen = _best(modes)
    return EMVSFit(design, loss, chosen.refitted, modes, chosen, annealed=modes is not paths[0])


def _best(modes: list[Mode]) -> Mode:
    """Return the mode of least criterion; among equals, the one with the narrowest spike."""
    return min(modes, key=lambda mode: mode.criterion)
