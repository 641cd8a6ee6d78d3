"""The laws' own integrals, against the general rule."""

import numpy as np
import pytest

from frailtyzoo.laws._choice import law_of
from frailtyzoo.laws._clusters import Clusters
from frailtyzoo.laws.integrals._quadrature import integrate


@pytest.mark.parametrize("variance", [0.1, 1.5])
@pytest.mark.parametrize("name", ["gamma", "lognormal", "penalized"])
def test_a_laws_own_integral_is_the_general_one(name, variance):
    rng = np.random.default_rng(1)
    law = law_of(name)
    p = law.natural(np.append(rng.normal(0, 0.5, law.coordinates.size - 1), np.sqrt(variance))[None])[0]
    events = np.repeat([0.0, 1.0, 2.5, 12.0, 200.0], 4)
    clusters = Clusters(events[None], (events[None] + 0.5) * rng.lognormal(0, 0.5, len(events)))
    weights = rng.choice([-1.0, 1.0], len(events))
    quick = law.integrate(p, clusters, weights)
    general = integrate(law, p, clusters, weights)
    np.testing.assert_allclose(quick.value, general.value, rtol=0, atol=1e-6)
    np.testing.assert_allclose(quick.by_sums, general.by_sums, rtol=1e-5)
    np.testing.assert_allclose(quick.by_parameters, general.by_parameters, rtol=1e-5, atol=1e-4)
