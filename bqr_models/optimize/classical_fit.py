"""The result of every classical estimator."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bqr_models.optimize.estimate import Estimate
from bqr_models.optimize.tuning import RULES, Path


@dataclass(frozen=True, repr=False, eq=False)
class ClassicalFit(Estimate):
    """A minimiser of the mean check loss plus a penalty, and the path it was chosen from.

    Attributes
    ----------
    method : str
        The estimator's name.
    rule : {"ebic", "bic", "cv"} or None
        How the penalty was chosen, unless it was fixed.
    """

    _path: Path
    method: str
    rule: str | None

    @property
    def penalty(self) -> float:
        """The chosen or fixed λ; zero for an unpenalised fit."""
        return float(self._path.strengths[self._path.chosen])

    @property
    def loss(self) -> float:
        """The mean check loss, in the response's units."""
        return float(self._path.columns["loss"][self._path.chosen])

    @property
    def objective(self) -> float:
        """What was minimised: `loss` plus the penalty."""
        return float(self._path.columns["objective"][self._path.chosen])

    @property
    def intercepts(self) -> pd.Series:
        """The intercept at each level."""
        shift = self._slopes / self._design.scale @ self._design.centre
        return self._by_level("intercept", self._loss.intercepts(self._slopes) - shift)

    @property
    def level_weights(self) -> pd.Series:
        """Each level's share of the loss."""
        return self._by_level("weight", self._loss.level_weights)

    @property
    def path(self) -> pd.DataFrame:
        """One row for each penalty, largest first: terms kept, loss and the rule's score."""
        chosen = np.arange(len(self._penalties)) == self._path.chosen
        return pd.DataFrame(self._path.columns | {"chosen": chosen}, self._penalties)

    @property
    def coef_path(self) -> pd.DataFrame:
        """The coefficients along the path: penalty by term."""
        return self._coefficients(self._path.slopes, self._penalties)

    @property
    def _penalties(self) -> pd.Index:
        return pd.Index(self._path.strengths, name="penalty")

    def _by_level(self, name: str, values: np.ndarray) -> pd.Series:
        return pd.Series(values, pd.Index(self.levels, name="tau"), name=name, copy=True)

    def _describe(self) -> tuple[str, list[str], pd.DataFrame]:
        facts = [f"mean check loss {self.loss:.5g}"]
        if self.rule:
            how = f"the best of {len(self._penalties)} by {RULES[self.rule]}"
            facts.append(f"penalty {self.penalty:.3g}, {how}")
        elif self.penalty:
            facts.append(f"penalty {self.penalty:.3g}, fixed")
        if np.ptp(self._loss.level_weights):
            facts.append("level weights " + ", ".join(f"{w:.2f}" for w in self.level_weights))
        return self.method, facts, self.coef.to_frame()
