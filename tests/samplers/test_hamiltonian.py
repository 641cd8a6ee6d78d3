"""The chains, on densities whose moments are known."""

import arviz as az
import numpy as np
import pytest
from scipy import special

import frailtyzoo as fz
from frailtyzoo.samplers._chains import Gradients
from frailtyzoo.samplers._hamiltonian import Hamiltonian
from frailtyzoo.samplers._start import Start, near_mode

SHAPES = np.array([0.5, 1.0, 3.0, 30.0])
MIXING = np.array([[1e-2, 0, 0, 0], [3.0, 1, 0, 0], [-1, 2, 0.1, 0], [0, 0, 1, 5]])
UNMIXING = np.linalg.inv(MIXING)


class Unwatched:
    ticks = 0

    def tick(self):
        self.ticks += 1

    def stop(self):
        raise AssertionError("Nothing interrupts this chain.")

    def stopped(self):
        return False


def log_gammas(x):
    """Of a linear mixture of the logs of gamma variables: skewed, correlated and badly scaled."""
    y = UNMIXING @ x
    return float(SHAPES @ y - np.exp(y).sum()), (SHAPES - np.exp(y)) @ UNMIXING


def assert_mean(draws, expected):
    error = draws.std() / np.sqrt(az.ess(draws[None], method="mean"))
    assert abs(draws.mean() - expected) < 4 * error


@pytest.mark.parametrize("easy", [True, False])
def test_both_kinds_of_chain_have_the_targets_moments(monkeypatch, easy):
    if not easy:
        monkeypatch.setattr(Hamiltonian, "is_easy", False)
    watch = Unwatched()
    trace = Gradients(log_gammas, np.zeros(4), 300, 3000, 0.9, True, True).run(np.random.SeedSequence(1), watch)
    assert watch.ticks == 3300
    assert trace["tree_depth"].any() != easy
    assert set(trace) == {"x", "lp", "energy", "diverging", "n_steps", "step_size", "tree_depth", "acceptance_rate"}
    for logs, shape in zip(UNMIXING @ trace["x"].T, SHAPES, strict=True):
        assert az.ess(logs[None]) > 300
        assert_mean(logs, special.digamma(shape))
        assert_mean((logs - special.digamma(shape)) ** 2, special.polygamma(1, shape))


def test_second_tries_keep_the_balance():
    """Steps far too long for the right tail. Accepting every second try would double the mass there."""

    def log_exponential(x):
        return float(x[0] - np.exp(x[0])), 1 - np.exp(x)

    chain = Hamiltonian(log_exponential, Start(np.zeros(1), np.array([3.0])), 0, 0.9, np.random.default_rng(1))
    with np.errstate(all="ignore"):
        steps = [(chain.step(), chain.x[0]) for _ in range(6000)]
    assert np.mean([transition.acceptance_rate == 0 for transition, _ in steps]) > 0.4
    draws = np.exp([x for _, x in steps])
    assert_mean(draws, 1.0)
    assert_mean(1.0 * (draws < 0.2), -np.expm1(-0.2))


def test_a_posterior_that_the_metric_cannot_round_goes_to_nuts():
    precision = np.linalg.inv(1 + 1e-5 * np.eye(2))

    def ridge(x):
        return -0.5 * x @ precision @ x, -precision @ x

    def depths(has_mode):
        chains = Gradients(ridge, np.zeros(2), 200, 20, 0.9, has_mode, False)
        return chains.run(np.random.SeedSequence(1), Unwatched())["tree_depth"]

    assert depths(has_mode=False).all()
    assert not depths(has_mode=True).any()


def test_the_start_has_the_curvature_at_the_mode():
    root = near_mode(log_gammas, np.zeros(4), np.random.default_rng(1)).root
    np.testing.assert_allclose(UNMIXING @ root @ root.T @ UNMIXING.T * SHAPES, np.eye(4), atol=0.1)


@pytest.mark.slow
def test_no_chain_is_trapped_by_a_law_with_two_humps(lenient):
    """From jittered starts, one chain in four once settled 96 lower in log density."""
    rows = fz.datasets.simulate_spline("smooth", 1000, 10, random_seed=1)
    model = fz.SplineFrailty("Surv(time, event) ~ z + (1 | id)", rows)
    fit = model.sample(20, tune=40, chains=8, cores=1, random_seed=1, progressbar=False)
    assert np.ptp(fit.idata.sample_stats["lp"].mean("draw").to_numpy()) < 20
