"""The formula's ordinary terms, merged into one block of slopes under the model's `prior`."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.linalg import block_diag

from bqr_models.errors import InputError, suggestion
from bqr_models.inputs import options
from bqr_models.inputs.design import Design
from bqr_models.inputs.observations import Observations
from bqr_models.kernels.compiling import Floats
from bqr_models.lazy import pm, pt
from bqr_models.priors.base import Prior, Slopes
from bqr_models.terms.base import Term
from bqr_models.terms.fitted import Draws

_SINGLE_DIGITS = 12  # of a unit, within which single precision holds a slope's square


@dataclass(frozen=True, eq=False)
class Linear(Term):
    """Slopes that are normal given their variances, which the prior redraws in each sweep.

    Those that ``term_priors`` names have a fixed normal prior instead, and come first in a kernel.
    If it has such slopes, or is not the whole of ``beta``, it declares the `parts` ``beta_named``
    and ``beta_other`` in place of that variable.
    """

    name = "beta"
    dims = ("term",)
    rebuilt = ("design", "places")
    design: Design  # without the named slopes
    prior: Prior
    basis: Floats | None  # if the prior and the kernels see ``basis.T`` times the others' columns
    places: np.ndarray | None  # of its slopes in ``beta``, if other terms have slopes there too
    #: Each one's position, and its mean and sd in the user's units.
    named: tuple[tuple[int, float, float], ...] = ()

    @classmethod
    def with_priors(
        cls, data: Observations, prior: Prior, term_priors: Any, taken: Sequence[slice] = ()
    ) -> Self:
        """Read the option ``term_priors``, and give the other slopes `prior`.

        Its slopes fill the places in ``beta`` that other terms have not `taken`.
        """
        block, named, places = data.design.slopes, _read(term_priors, data.design), None
        if taken:
            others = np.r_[*taken]
            places = np.delete(np.arange(len(data.design.terms) + len(others)), others)
        design = data.design.without([block.start + at for at, _, _ in named])
        prior, basis = prior.on_columns(design)
        return cls.of(
            data, block, design=design, prior=prior, basis=basis, places=places, named=named
        )

    def read(self, draws: Draws) -> Floats:
        return draws[self.name] if self.places is None else draws[self.name][..., self.places]

    @property
    def named_columns(self) -> list[int]:
        """The design's columns whose slopes ``term_priors`` names."""
        return [self.block.start + at for at, _, _ in self.named]

    def prior_facts(self) -> list[str]:
        return [f"{self.labels[at]} ~ N({mean:g}, {sd:g}²)" for at, mean, sd in self.named]

    @functools.cached_property
    def order(self) -> np.ndarray:
        """The slopes' positions in the kernels' order."""
        first = np.array([at for at, _, _ in self.named], dtype=int)
        return np.append(first, np.delete(np.arange(len(self.labels)), first))

    @property
    def others(self) -> np.ndarray:
        """The positions of the slopes that `prior` covers."""
        return self.order[len(self.named) :]

    @functools.cached_property
    def working_basis(self) -> Floats | None:
        """The matrix from working slopes to standardised ones, if they differ."""
        if not self.named:
            return self.basis
        basis = np.eye(len(self.others)) if self.basis is None else self.basis
        return block_diag(np.eye(len(self.named)), basis)[np.argsort(self.order)]

    @property
    def parts(self) -> dict[str, tuple[str, np.ndarray]]:
        """The dimension and the positions of each variable that it declares for ``beta``."""
        if not self.named and self.places is None:
            return {}
        named = zip(("named", "other"), np.split(self.order, [len(self.named)]), strict=True)
        return {f"beta_{kind}": (f"{kind}_term", at) for kind, at in named if len(at)}

    def _dim(self, dim: str) -> str:
        return "other_term" if self.parts and dim == "term" else dim

    def variables(self) -> dict[str, tuple[str, ...]]:
        found = super().variables() | {name: (dim,) for name, (dim, _) in self.parts.items()}
        for name in self.hyperparameter_sizes():
            found[name] = (self._dim(dim),) if (dim := self.prior.sampled[name]) else ()
        return found

    def coords(self) -> dict[str, tuple[Any, ...]]:
        own = self.prior.coords(self.design) if len(self.others) else {}
        parts = {dim: tuple(self.labels[j] for j in at) for dim, at in self.parts.values()}
        return parts | {self._dim(dim): labels for dim, labels in own.items()}

    def normal_prior(self) -> tuple[Floats, Floats]:
        """Return the means, and the variances that a chain starts with."""
        named = np.reshape(self.named, (-1, 3)).T
        mean, sd = named[1:] / self.unit[named[0].astype(int)]
        variance = self.prior.start(self.design)[0]
        return np.append(mean, np.zeros_like(variance)), np.append(sd**2, variance)

    def declare(self, batch: tuple[str, ...], sigma: Any) -> Any:
        from bqr_models.distributions.transforms import Standardised

        given = self.design, self.unit[self.others], sigma, batch, self.basis
        if not self.parts:
            return self.prior.declare(Slopes(*given))
        parts = []
        if self.named:
            _, mean, sd = np.transpose(self.named)
            transform = Standardised(np.minimum(sd, self.unit[self.order[: len(sd)]]))
            dims = (*batch, "named_term")
            parts.append(pm.Normal("beta_named", mean, sd, dims=dims, default_transform=transform))
        if len(self.others):
            parts.append(self.prior.declare(Slopes(*given, "beta_other", "other_term")))
        return pt.concatenate(parts, axis=-1)[..., np.argsort(self.order)]

    def to_user(self, working: Floats) -> Floats:
        basis = self.working_basis
        if working.dtype == np.float32 and np.abs(np.log10(self.unit)).max() < _SINGLE_DIGITS:
            return working * self.unit.astype(np.float32)  # the widest draws, which have no basis
        return super().to_user(working if basis is None else working @ basis.T)

    def to_working(self, coefficients: Floats) -> Floats:
        scaled = super().to_working(coefficients)
        if self.working_basis is None:
            return scaled
        by_draw = scaled.reshape(-1, len(self.unit)).T
        return np.linalg.solve(self.working_basis, by_draw).T.reshape(scaled.shape)

    def hyperparameter_sizes(self) -> dict[str, int]:
        """Count the entries of each of the prior's variables whose draws are kept."""
        return self.prior.recorded(self.design) if len(self.others) else {}

    def hyperparameters(self, recorded: Floats) -> dict[str, Floats]:
        """Name the prior's block of a kernel's draws."""
        variables: dict[str, Any] = {}
        start = 0
        for name, size in self.hyperparameter_sizes().items():
            block = recorded[..., start : start + size]
            values = block if self.prior.sampled[name] else block[..., 0]
            variables[name] = values.astype(np.int64) if name == "included" else values
            start += size
        return variables


def _read(term_priors: Any, design: Design) -> tuple[tuple[int, float, float], ...]:
    if term_priors is None:
        return ()
    if not isinstance(term_priors, Mapping):
        raise InputError(
            f'term_priors must be a dict such as {{"x": (mean, sd)}}, not {term_priors!r}.'
        )
    found, terms = [], design.terms
    coded = {name for each in design.encoder.indexed for name in each.coefficients}
    for name, given in term_priors.items():
        if name == "Intercept":
            raise InputError("term_priors is for slopes. For the intercept, use intercept_prior.")
        if design.term_names.find_untransformed(str(name), coded):
            raise InputError(
                f"term_priors names {name!r}, but a factor with so many levels is held as codes, "
                "which all have one normal prior. Leave it out of term_priors."
            )
        # A prior is in its slope's units, so x must not stand for np.log(x).
        if not (slopes := design.term_names.find_untransformed(str(name), terms)):
            raise InputError(
                f"term_priors names {name!r}, which is not a slope of this formula."
                f"{suggestion(name, terms)}"
            )
        mean, sd = options.pair(f"The prior of {name!r}", given, "mean, sd")
        mean = options.number(f"The prior mean of {name!r}", mean)
        sd = options.number(f"The prior sd of {name!r}", sd, 0)
        found += [(terms.index(slope), mean, sd) for slope in slopes]
    if len({at for at, _, _ in found}) < len(found):
        raise InputError("term_priors names one slope twice.")
    return tuple(sorted(found))
