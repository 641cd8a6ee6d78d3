"""A model's priors: declared by name, printed, replaced by the user, and turned into PyMC variables."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from frailtyzoo import priors
from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._lazy import is_tensor, pm, pt
from frailtyzoo._errors import nearest
from frailtyzoo._prior_support import UnusablePrior, draw, sampling_options, support_of, within

_COUNTS = (priors.Poisson, priors.Geometric, priors.NegativeBinomial)
_RANGES = {
    "real": (-np.inf, np.inf),
    "variance": (0.0, np.inf),
    "positive": (0.0, np.inf),
    "positive or zero": (0.0, np.inf),
    "share": (0.0, 1.0),
    "share or zero": (0.0, 1.0),
    "below one": (-np.inf, 1.0),
}
_EXAMPLES = {
    "real": "Normal(0, 1)",
    "variance": "OnSD(HalfNormal(1)) or InverseGamma(2, 1)",
    "positive": "LogNormal(0, 1)",
    "positive or zero": "LogNormal(0, 1) or Fixed(0)",
    "share": "Beta(1, 2)",
    "share or zero": "Beta(1, 2) or Fixed(0)",
    "below one": "Uniform(-1, 0.5)",
    "count": "Poisson(10), Geometric(0.1) or NegativeBinomial(10, 2)",
    "gamma": "Gamma(0.1, 0.1)",
}
_COEFFICIENT_SD = 2.5


@dataclass(frozen=True)
class _Slot:
    prior: Any
    meaning: str
    replaced: bool


def _suits(prior: Any, kind: str) -> bool:
    if kind in ("count", "gamma"):
        return isinstance(prior, _COUNTS if kind == "count" else priors.Gamma)
    low, high = _RANGES[kind]
    match prior:
        case priors.OnSD(prior=inner):
            return kind == "variance" and _suits(inner, "positive")
        case priors.Fixed(value=value):
            return low < value < high or (value == 0 and kind.endswith("or zero"))
        case priors.Uniform(lower=lower, upper=upper):
            return low <= lower and upper <= high
        case priors.Prior() if not isinstance(prior, (*_COUNTS, priors.Hierarchical)):
            return low <= prior._support[0] and prior._support[1] <= high
    return False


def _distribution(prior: Any, shape: tuple[int, ...]) -> Any:
    if is_tensor(prior):
        return pm.distributions.shape_utils.change_dist_size(prior, shape)
    return getattr(pm, type(prior).__name__).dist(**vars(prior), shape=shape)


def _variable(prior: Any, name: str, shape: tuple[int, ...] = ()) -> Any:
    if isinstance(prior, priors.Fixed):
        return pt.as_tensor_variable(np.full(shape, float(prior.value)))
    if isinstance(prior, priors.OnSD):
        return _variable(prior.prior, f"{name}_root", shape) ** 2
    if is_tensor(prior):
        options = sampling_options(prior, shape)
        return pm.modelcontext(None).register_rv(_distribution(prior, shape), _allowed(name), **options)
    # An inverse gamma as flat as the paper's has no mean to start from.
    start = np.ones(shape) if isinstance(prior, priors.InverseGamma) and prior.alpha < 1.5 else None
    # A wide lognormal's mean lies far out in its tail.
    if isinstance(prior, priors.LogNormal) and prior.sigma > 2:
        start = np.full(shape, np.exp(prior.mu))
    return pm.modelcontext(None).register_rv(_distribution(prior, shape), _allowed(name), initval=start)


def _allowed(name: str) -> str:
    """PyMC reserves "/" and "::"."""
    return name.replace("/", "_").replace("::", ":")


class Priors:
    """A name without its brackets, such as "frailty_var", replaces every prior that begins with it."""

    def __init__(self, given: Mapping[str, Any] | None) -> None:
        if given is not None and not isinstance(given, Mapping):
            raise ValueError(f"priors must be a dict by the names that the model prints, not {given!r}.")
        self.given = dict(given or {})
        self._slots = dict[str, _Slot]()
        self._valid: dict[str, None] = {}

    def declare(self, name: str, default: Any, kind: str, meaning: str, family: str | None = None) -> None:
        keys = [name, family or name.split("[")[0]]
        self._valid |= dict.fromkeys(keys)
        key = next((key for key in keys if key in self.given), None)
        prior = default if key is None else self.given[key]
        pooled = key == "coef" and isinstance(prior, priors.Hierarchical)
        offer = f"It takes one from fz.priors such as {_EXAMPLES[kind]}."
        if is_tensor(prior) and kind in _RANGES:
            try:
                prior = within(prior, *_RANGES[kind])
            except UnusablePrior as error:
                raise ValueError(f"The prior of {name} {error}. {offer}") from None
        elif not (_suits(prior.prior, "variance") if pooled else _suits(prior, kind)):
            raise ValueError(f"priors[{key or name!r}] cannot be {prior!r}. {offer}")
        self._slots[name] = _Slot(prior, meaning, key is not None)

    def declare_coefficients(self, names: Sequence[str], scales: Array) -> None:
        for name, scale in zip(names, scales, strict=True):
            self.declare(
                name, priors.Normal(0, _COEFFICIENT_SD / scale), "real", "log hazard ratio for one unit", "coef"
            )

    def check(self) -> None:
        for name in self.given:
            if name not in self._valid:
                raise ValueError(f"priors has {name!r}, which this model lacks. {nearest(name, self._valid)}")

    def __getitem__(self, name: str) -> Any:
        return self._slots[name].prior

    def is_replaced(self, name: str) -> bool:
        return self._slots[name].replaced

    def support(self, name: str) -> tuple[float, float]:
        prior = self[name]
        if isinstance(prior, priors.Uniform):
            return prior.lower, prior.upper
        if isinstance(prior, priors.Prior):
            return _RANGES["real"] if isinstance(prior, priors.Fixed) else prior._support
        return support_of(prior).low, support_of(prior).high

    def require_draws(self, purpose: str) -> None:
        rng = np.random.default_rng(0)
        for name in self._slots:
            if is_tensor(self[name]) and np.isnan(self.draws(name, rng, 2)).all():
                raise ValueError(
                    f"PyMC cannot draw from the prior of {name}, as from any flat one, and {purpose}. Use a wide "
                    "proper prior, such as Normal(0, 10) or LogNormal(0, 2.5)."
                )

    def table(self) -> pd.DataFrame:
        def text(prior: Any) -> str:
            if isinstance(prior, priors.Prior):
                return repr(prior)
            from pymc.printing import str_for_dist

            return str_for_dist(prior).split("~ ")[-1]

        rows = {name: (text(slot.prior), slot.meaning) for name, slot in self._slots.items()}
        return pd.DataFrame.from_dict(rows, orient="index", columns=["prior", "of"])

    def variable(self, name: str, shape: tuple[int, ...] = ()) -> Any:
        return _variable(self[name], name, shape)

    def deviation(self, name: str) -> Any:
        """The root of a variance."""
        prior = self[name]
        return (
            _variable(prior.prior, f"{name}_root") if isinstance(prior, priors.OnSD) else pt.sqrt(self.variable(name))
        )

    def coefficients(self, names: Sequence[str], scales: Array) -> Any:
        """The coefficients of the columns divided by `scales`."""
        slots = [self._slots[name] for name in names]
        plain = [j for j, slot in enumerate(slots) if not slot.replaced or isinstance(slot.prior, priors.Hierarchical)]
        pieces = [pt.zeros(0)] if not names else []
        if plain and slots[plain[0]].replaced:
            spread = pt.sqrt(_variable(slots[plain[0]].prior.prior, "coef_var"))
            pieces.append(shrunk("coef_standardized", spread, np.full(len(plain), 64.0)))
        elif plain:
            pieces.append(pm.Normal("coef_standardized", 0.0, _COEFFICIENT_SD, shape=len(plain)))
        own = [j for j in range(len(names)) if j not in plain]
        for j in own:
            prior = slots[j].prior
            name = f"coef[{names[j]}]"
            if isinstance(prior, priors.Normal | priors.StudentT):
                scaled = dataclasses.replace(prior, mu=prior.mu * scales[j], sigma=prior.sigma * scales[j])
                pieces.append(_variable(scaled, f"{name}_standardized")[None])
            else:
                pieces.append(_variable(prior, name)[None] * scales[j])
        return pt.concatenate(pieces)[np.argsort(plain + own)] if own else pieces[0]

    def draws(self, name: str, rng: np.random.Generator, count: int = 4000) -> Array:
        """NaN where PyMC cannot draw."""
        prior, power = (self[name].prior, 2) if isinstance(self[name], priors.OnSD) else (self[name], 1)
        if isinstance(prior, priors.Fixed):
            return np.full(count, prior.value**power)
        drawn = draw(_distribution(prior, (count,)), rng)
        return np.full(count, np.nan) if drawn is None else np.minimum(drawn, 1e100) ** power


def shrunk(name: str, deviation: Any, information: Array) -> Any:
    """Normal variables with mean zero and this deviation, in coordinates that have no funnel.

    `information` is roughly the precision that the data give each. The coordinate is the variable over its
    posterior deviation: non-centred where the prior rules, centred where the data do. Any `information`
    gives the same posterior.
    """
    stretch = pt.sqrt(1.0 + deviation**2 * rounded(information))
    return pm.Normal(_allowed(f"{name}_z"), 0.0, stretch, shape=np.shape(information)) * (deviation / stretch)


def rounded(information: Any) -> Array:
    """To a power of two: PyTensor compiles a graph anew for each scalar constant."""
    return np.exp2(np.round(np.log2(np.maximum(information, 1e-12))))
