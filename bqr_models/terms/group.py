"""Group effects: intercepts and slopes that vary over groups, about the formula's own."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from bqr_models.inputs.formulas.encoding import Encoder
from bqr_models.inputs.formulas.group_coding import GroupCoding
from bqr_models.inputs.observations import Observations
from bqr_models.kernels.compiling import Floats
from bqr_models.kernels.plumbing.rows import Index
from bqr_models.kernels.structured.structure import FREEDOM, Grouping
from bqr_models.lazy import pm, pt
from bqr_models.terms.fitted import Draws, Fitted
from bqr_models.terms.group_weights import informative_weights
from bqr_models.terms.indexed import IndexTerm, variable_keys, with_distinct_names

_LKJ = 2.0
_MOST_SINGLE_OFFSET = 100  # in a column's sds, which leaves a float32 five digits


@dataclass(frozen=True, eq=False)
class GroupEffects(IndexTerm):
    """Each group's effects are N(0, DRD), with a half-t prior on each sd in D, and R ~ LKJ(2).

    An sd's scale is that of the response over that of its column. Slopes that are correlated with
    an intercept have their columns centred first, so that the prior does not depend on where their
    zero lies. The design holds those centred columns, and every method's effects multiply them,
    except `reported_effects`. R is built from its partial correlations (Lewandowski, Kurowicka and
    Joe 2009).

    Its variables are ``effects_g`` and ``sd_g``, and ``cor_g`` if there are correlations. Those are
    then functions of ``centred_sd_g``, ``partial_g`` and ``standard_g``.
    """

    coding: GroupCoding[Encoder]
    scales: Floats
    shapes: Floats  # of each partial correlation's beta prior, or 0 where it is zero

    @classmethod
    def of(cls, data: Observations, key: str, coding: GroupCoding[Encoder], fitted: Index) -> Self:
        """Return the term with its default priors."""
        size, shares = len(fitted.values), data.design.weights / data.design.total_weight
        shapes, start = np.zeros((size, size)), 0
        for encoder, correlated in zip(coding.effects, coding.correlated, strict=True):
            stop = start + len(encoder.names)
            for column in range(start, stop if correlated else start):
                shapes[column + 1 : stop, column] = _LKJ + (stop - 2 - column) / 2
            start = stop
        sizes = np.sqrt(fitted.values**2 @ shares)
        scales = data.spread * data.scale / np.where(sizes > 0, sizes, 1.0)
        return cls(key, fitted, coding, scales, shapes)

    @functools.cached_property
    def _pairs(self) -> tuple[np.ndarray, ...]:
        return np.nonzero(self.shapes)

    @functools.cached_property
    def uncentring(self) -> Floats:
        """The matrix from the effects on the centred columns to those on the user's."""
        matrix = np.eye(len(self.scales))
        if self.coding.centres.any():
            matrix[self.coding.names.index("Intercept")] -= self.coding.centres
        return matrix

    @functools.cached_property
    def _centring(self) -> Floats:
        """The inverse of `uncentring`."""
        return 2 * np.eye(len(self.scales)) - self.uncentring

    @functools.cached_property
    def _is_far_from_zero(self) -> bool:
        """Whether an intercept at the columns' zero would lose its digits in single precision."""
        sds = self.fitted.values.std(axis=1)
        return bool((np.abs(self.coding.centres) > _MOST_SINGLE_OFFSET * sds).any())

    def variables(self) -> dict[str, tuple[str, ...]]:
        group, effect, *pair = self.coords()
        found = {"effects": (group, effect), "sd": (effect,)}
        if pair:
            found |= dict.fromkeys(["cor", "partial"], tuple(pair))
            found |= {"centred_sd": (effect,), "standard": (group, effect)}
        return {f"{name}_{self.key}": dims for name, dims in found.items()}

    def coords(self) -> dict[str, tuple[Any, ...]]:
        return self._coords

    @functools.cached_property
    def _coords(self) -> dict[str, tuple[Any, ...]]:
        names = self.coding.names
        pairs = tuple(f"{names[b]},{names[a]}" for a, b in zip(*self._pairs, strict=True))
        labels = {
            "group": tuple(map(str, self.coding.labels)),
            "effect": tuple(names),
            "pair": pairs,
        }
        return {f"{self.key}_{dim}": own for dim, own in labels.items() if own}

    def declare(self, batch: tuple[str, ...], sigma: Any) -> Any:
        from bqr_models.distributions.transforms import Standardised

        dims = {
            name.removesuffix(f"_{self.key}"): (*batch, *x) for name, x in self.variables().items()
        }

        def variable(family: Any, name: str, *given: Any, **options: Any) -> Any:
            return family(f"{name}_{self.key}", *given, dims=dims[name], **options)

        if "cor" not in dims:
            sd = variable(pm.HalfStudentT, "sd", nu=FREEDOM, sigma=self.scales)
            return variable(
                pm.Normal, "effects", 0.0, sd[..., None, :], default_transform=Standardised()
            )
        sd = variable(pm.HalfStudentT, "centred_sd", nu=FREEDOM, sigma=self.scales)
        partial = variable(pm.Beta, "partial", *[self.shapes[self._pairs]] * 2)
        root = self._root(sd, 2 * partial - 1, pt)
        for name, value in self._moments(root, pt).items():
            variable(pm.Deterministic, name, value)
        standard = variable(pm.Normal, "standard")
        centred, reported = (
            (standard[..., None, :] * each[..., None, :, :]).sum(axis=-1)
            for each in (root, self._uncentred(root))
        )
        variable(pm.Deterministic, "effects", reported)
        return centred

    def _root(self, sd: Any, partial: Any, xp: Any) -> Any:
        """Return the Cholesky factor of the centred effects' covariance, in NumPy or PyTensor."""
        known = {pair: partial[..., at] for at, pair in enumerate(zip(*self._pairs, strict=True))}
        rows = []
        for a in range(size := len(self.scales)):
            remaining, row = sd[..., a], []
            for b in range(size):
                correlation = known.get((a, b), float(a == b))
                row.append(remaining * correlation)
                if (a, b) in known:
                    remaining = remaining * xp.sqrt(1 - correlation**2)
            rows.append(xp.stack(row, axis=-1))
        return xp.stack(rows, axis=-2)

    def _uncentred(self, root: Any) -> Any:
        return (root[..., None, :, :] * self.uncentring[:, :, None]).sum(axis=-2)

    def _moments(self, root: Any, xp: Any) -> dict[str, Any]:
        """Return the sds and correlations of the effects on the user's columns."""
        raw, (a, b) = self._uncentred(root), self._pairs
        sd = xp.sqrt((raw**2).sum(axis=-1))
        products = (raw[..., a, :] * raw[..., b, :]).sum(axis=-1)
        return {"sd": sd, "cor": products / (sd[..., a] * sd[..., b])}

    def grouping(self, response_scale: float) -> Grouping:
        values = self.fitted.values / response_scale
        return Grouping(self.fitted._replace(values=values), scales=self.scales, shapes=self.shapes)

    def unpack(self, blocks: Draws) -> dict[str, Floats]:
        size, spread, effects = len(self.scales), blocks["spreads"], blocks["effects"]
        effects = effects.reshape(*effects.shape[:-1], -1, size)
        found = {"effects": effects, "sd": np.exp(spread[..., :: size + 1])}
        if self.shapes.any():
            partial = np.tanh(spread[..., np.flatnonzero(self.shapes)])
            root = self._root(found["sd"], partial, np)
            found |= {"centred_sd": found["sd"], "partial": (partial + 1) / 2}
            found["standard"] = effects @ np.linalg.inv(root).mT.astype(effects.dtype)
            precision = np.float64 if self._is_far_from_zero else effects.dtype
            found["effects"] = effects @ self.uncentring.T.astype(precision)
            found |= self._moments(root, np)
        return {f"{name}_{self.key}": values for name, values in found.items()}

    def effects(self, draws: Draws) -> Floats:
        reported = self.reported_effects(draws)
        if not self.coding.centres.any():
            return reported
        return reported @ self._centring.T.astype(reported.dtype)

    def reported_effects(self, draws: Draws) -> Floats:
        """Return the effects on the user's columns, where `effects` has those on the centred."""
        return draws[f"effects_{self.key}"]

    def root(self, draws: Draws) -> Floats:
        """Return for each draw an L, where LL' is the covariance of a new group's `effects`."""
        if not self.shapes.any():
            return draws[f"sd_{self.key}"][..., None] * np.eye(len(self.scales))
        given = draws[f"centred_sd_{self.key}"], 2 * draws[f"partial_{self.key}"] - 1
        return self._root(*given, np)

    def prior_covariance(self, draws: Draws) -> Floats:
        root = self.root(draws).reshape(-1, *self.shapes.shape)
        return np.broadcast_to(
            np.mean(root @ root.mT, axis=0), (self.fitted.levels, *self.shapes.shape)
        )

    def data_facts(self) -> list[str]:
        return [f"{len(self.coding.groups):,} groups of {self.coding.name}"]

    def held_facts(self) -> list[str]:
        return ["group effects = 0"]

    def effect_tables(self) -> list[str]:
        return [self.coding.name]

    def sd_rows(self) -> list[str]:
        return [f"sd({label}|{self.coding.name})" for label in self.coding.names]

    def cautions(self, fit: Fitted) -> Iterator[tuple[str, str]]:
        effects = self.effects(fit.means)
        yield from informative_weights(self.coding, self.fitted.codes, effects, fit.design)

    def summaries(self, fit: Fitted) -> dict[str, Floats]:
        return {
            f"{kind}({label}|{self.coding.name})": fit.draws[f"{kind}_{self.key}"][..., at]
            for kind, dim in [("sd", "effect"), ("cor", "pair")]
            for at, label in enumerate(self.coords().get(f"{self.key}_{dim}", ()))
        }


def group_terms(data: Observations) -> tuple[GroupEffects, ...]:
    """Return a term for each grouping in the formula."""
    groupings = [(x, index) for x, index in data.design.indexed if isinstance(x, GroupCoding)]
    keys = variable_keys([coding.name for coding, _ in groupings])
    terms = [GroupEffects.of(data, key, *each) for key, each in zip(keys, groupings, strict=True)]
    return with_distinct_names(terms)
