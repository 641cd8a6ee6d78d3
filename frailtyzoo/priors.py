"""Priors for ``priors={...}``. A model prints the names that it takes.

An unnamed PyMC distribution, such as ``pm.Normal.dist(0, 1)``, serves as well.

Examples
--------
>>> from frailtyzoo import priors
>>> priors.OnSD(priors.HalfNormal(1))
OnSD(HalfNormal(sigma=1))
"""

import dataclasses as _dataclasses
import math as _math
import numbers as _numbers
from typing import ClassVar as _ClassVar

__all__ = [
    "Beta",
    "Exponential",
    "Fixed",
    "Gamma",
    "Geometric",
    "HalfCauchy",
    "HalfNormal",
    "Hierarchical",
    "InverseGamma",
    "LogNormal",
    "NegativeBinomial",
    "Normal",
    "OnSD",
    "Poisson",
    "Prior",
    "StudentT",
    "Uniform",
]


@_dataclasses.dataclass(frozen=True, repr=False)
class Prior:
    """What all priors are. Their parameters have PyMC's names."""

    _support: _ClassVar[tuple[float, float]] = (0.0, _math.inf)
    _signed: _ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            least = -_math.inf if name in self._signed else 0.0
            if not isinstance(value, _numbers.Real) or not least < float(value) < _math.inf:
                kind = "a finite" if name in self._signed else "a positive"
                raise ValueError(f"{type(self).__name__} needs {kind} number for {name}, not {value!r}.")

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value:.3g}' for name, value in vars(self).items())})"


@_dataclasses.dataclass(frozen=True, repr=False)
class Normal(Prior):
    """Normal with mean `mu` and standard deviation `sigma`.

    Parameters
    ----------
    mu : float
        For a coefficient, a log hazard ratio for one unit.
    sigma : float
        95% of the mass lies within twice this of `mu`.
    """

    _support = (-_math.inf, _math.inf)
    _signed = ("mu",)
    mu: float = 0.0
    sigma: float = 1.0


@_dataclasses.dataclass(frozen=True, repr=False)
class StudentT(Prior):
    """Student's t with `nu` degrees of freedom.

    Parameters
    ----------
    nu : float
        The smaller, the heavier the tails.
    mu : float
        The centre.
    sigma : float
        The scale.
    """

    _support = (-_math.inf, _math.inf)
    _signed = ("mu",)
    nu: float
    mu: float = 0.0
    sigma: float = 1.0


@_dataclasses.dataclass(frozen=True, repr=False)
class HalfNormal(Prior):
    """The size of a normal variable with standard deviation `sigma`.

    Parameters
    ----------
    sigma : float
        95% of the mass lies below twice this.
    """

    sigma: float = 1.0


@_dataclasses.dataclass(frozen=True, repr=False)
class HalfCauchy(Prior):
    """The size of a Cauchy variable; its median is `beta`.

    Parameters
    ----------
    beta : float
        The scale.
    """

    beta: float = 1.0


@_dataclasses.dataclass(frozen=True, repr=False)
class Exponential(Prior):
    """Exponential with rate `lam`.

    Parameters
    ----------
    lam : float
        One over the mean.
    """

    lam: float = 1.0


@_dataclasses.dataclass(frozen=True, repr=False)
class Gamma(Prior):
    """Gamma with shape `alpha` and rate `beta`.

    Parameters
    ----------
    alpha : float
        The shape.
    beta : float
        The rate; the mean is ``alpha / beta``.
    """

    alpha: float
    beta: float


@_dataclasses.dataclass(frozen=True, repr=False)
class InverseGamma(Prior):
    """Inverse gamma. The defaults are those that Sharef et al. (2010) give each variance.

    Parameters
    ----------
    alpha : float
        The shape.
    beta : float
        The scale; the mode is ``beta / (alpha + 1)``.
    """

    alpha: float = 0.01
    beta: float = 0.01


@_dataclasses.dataclass(frozen=True, repr=False)
class LogNormal(Prior):
    """A variable whose log is normal.

    Parameters
    ----------
    mu : float
        The mean of the log.
    sigma : float
        The standard deviation of the log.
    """

    _signed = ("mu",)
    mu: float = 0.0
    sigma: float = 1.0


@_dataclasses.dataclass(frozen=True, repr=False)
class Beta(Prior):
    """Beta, for a weight.

    Parameters
    ----------
    alpha : float
        The mean is ``alpha / (alpha + beta)``.
    beta : float
        The larger the two, the narrower.
    """

    _support = (0.0, 1.0)
    alpha: float
    beta: float


@_dataclasses.dataclass(frozen=True, repr=False)
class Uniform(Prior):
    """Uniform between `lower` and `upper`.

    Parameters
    ----------
    lower : float
        The least value.
    upper : float
        The greatest.
    """

    _signed = ("lower", "upper")
    lower: float
    upper: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lower >= self.upper:
            raise ValueError(f"Uniform needs lower below upper, not {self.lower} and {self.upper}.")


@_dataclasses.dataclass(frozen=True, repr=False)
class Fixed(Prior):
    """No uncertainty: the parameter is `value`.

    Parameters
    ----------
    value : float
        On the scale that the model prints.
    """

    _signed = ("value",)
    value: float


@_dataclasses.dataclass(frozen=True, repr=False)
class Poisson(Prior):
    """For a number of knots, with mean `mu` before it is cut off at the most allowed.

    Parameters
    ----------
    mu : float
        The mean.
    """

    mu: float = 10.0


@_dataclasses.dataclass(frozen=True, repr=False)
class Geometric(Prior):
    """For a number of knots n = 0, 1, ...: ``p (1 - p)**n``.

    Parameters
    ----------
    p : float
        The probability of no knot.
    """

    p: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.p >= 1:
            raise ValueError(f"Geometric needs p below 1, not {self.p}.")


@_dataclasses.dataclass(frozen=True, repr=False)
class NegativeBinomial(Prior):
    """For a number of knots, with mean `mu` and variance ``mu + mu**2 / alpha``.

    Parameters
    ----------
    mu : float
        The mean.
    alpha : float
        The larger, the nearer to Poisson.
    """

    mu: float = 10.0
    alpha: float = 2.0


@_dataclasses.dataclass(frozen=True, repr=False)
class _Wrapper(Prior):
    prior: Prior

    def __post_init__(self) -> None:
        if not isinstance(self.prior, Prior) or isinstance(self.prior, type(self)):
            raise ValueError(f"{type(self).__name__} takes a prior such as HalfNormal(1), not {self.prior!r}.")

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.prior!r})"


class OnSD(_Wrapper):
    """For a variance: `prior` is on its square root.

    Parameters
    ----------
    prior : Prior
        For the standard deviation.
    """


class Hierarchical(_Wrapper):
    """For "coef": the standardised coefficients are normal with one variance, which has this `prior`.

    ``Hierarchical(InverseGamma())`` is (2.5) and (2.8) of Sharef et al. (2010).

    Parameters
    ----------
    prior : Prior
        For the coefficients' variance.
    """
