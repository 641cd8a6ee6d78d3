"""Control variates for stochastic approximation, where the latent variables are independent given the data.

Let g be the gradient of the log density by the latent z. For any smooth φ, integration by parts gives

    E[φ(z) g(z) + φ'(z)] = 0,

so such terms may be added to a score S with no change in its mean (Assaraf and Caffarel 1999). If z is normal with mean
m and variance v, and ∂S/∂z = a + 2b(z - m), then φ = v (a + b (z - m)) cancels all of the score's noise. A frailty's
conditional law is nearly normal, so it cancels most. Each iteration fits the φ of the next, which keeps the mean exact.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo.samplers._averaging import Batch
from frailtyzoo.samplers._latent import LatentStep


class _Normal(NamedTuple):
    """m and v by latent variable, and a and b by parameter and latent variable."""

    mean: Array
    variance: Array
    a: Array
    b: Array

    def phi(self, z: Array) -> Array:
        """(draw, parameter, latent variable)."""
        return self.variance * (self.a + self.b * (z - self.mean)[:, None, :])


def _line(z: Array, y: Array) -> tuple[Array, Array]:
    """The intercept and slope of y on z, over the first axis."""
    centred = z - z.mean(axis=0)
    slope = (centred * y).sum(axis=0) / (centred**2).sum(axis=0)
    return y.mean(axis=0) - slope * z.mean(axis=0), slope


class Controls:
    def __init__(self, latent: LatentStep) -> None:
        self._latent = latent
        self._normal: _Normal | None = None
        self._draws: list[tuple[Array, Array]] = []
        self._differences: list[tuple[Array, Array]] = []
        # m ± v ḡ for the last iteration. Half the difference of a function there controls the noise in its mean.
        self.either_side: tuple[Array, Array] | None = None

    def keep_draw(self) -> None:
        self._draws.append((self._latent.position, self._latent.gradient))

    def keep_difference(self, moved: list[dict[str, Array]], steps: Array) -> None:
        """∂S/∂z, which is ∂g/∂x, from the points at which each parameter has `moved` by its step."""
        changes = np.array([self._latent.gradient_at(point) for point in moved]) - self._latent.gradient
        self._differences.append((self._latent.position, changes / steps[:, None]))

    def applied(self, batch: Batch, scores: Array) -> Batch:
        """With the controlled score C. Its mean's derivative is E[∂C/∂x] + cov(C, S), as in Louis's formula."""
        z, g = map(np.array, zip(*self._draws, strict=True))
        some_z, derivatives = map(np.array, zip(*self._differences, strict=True))
        self._draws = []
        self._differences = []
        normal = self._normal
        self._normal = self._fitted(z, g, some_z, derivatives)
        self.either_side = None
        if normal is None:
            return batch
        shift = normal.variance * g.mean(axis=0)
        self.either_side = (normal.mean + shift, normal.mean - shift)
        controlled = scores + np.einsum("dji,di->dj", normal.phi(z), g) + normal.b @ normal.variance
        centred = controlled - controlled.mean(axis=0)
        missing = centred.T @ scores / len(z) + np.einsum("dji,dki->jk", normal.phi(some_z), derivatives) / len(some_z)
        return dataclasses.replace(batch, score=controlled.mean(axis=0), missing=(missing + missing.T) / 2)

    @staticmethod
    def _fitted(z: Array, g: Array, some_z: Array, derivatives: Array) -> _Normal | None:
        """None if the chain has hardly moved. A variance is kept to twice the prior's, which is 1."""
        if len(np.unique(some_z[:, 0])) < 4:
            return None
        variance = 1 / np.maximum(-_line(z, g)[1], 0.5)
        mean = z.mean(axis=0) + variance * g.mean(axis=0)
        a, twice_b = _line((some_z - mean)[:, None, :], derivatives)
        return _Normal(mean, variance, a, twice_b / 2)
