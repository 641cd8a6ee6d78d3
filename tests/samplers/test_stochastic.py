import numpy as np
import pymc as pm
import pytest
from helpers import numeric_gradient
from scipy import optimize, special, stats

import frailtyzoo as fz
from frailtyzoo.samplers import Schedule, StochasticApproximation
from frailtyzoo.samplers._latent import LatentStep

COUNTS = np.random.default_rng(0).poisson(np.exp(np.random.default_rng(1).normal(1.5, 0.7, 60)))


@pytest.fixture(scope="module")
def exact():
    """The Poisson-lognormal estimate of (mu, sigma) and its standard errors, by quadrature."""
    z = np.linspace(-8, 8, 2001)

    def loss(p):
        return -special.logsumexp(
            stats.poisson.logpmf(COUNTS[:, None], np.exp(p[0] + p[1] * z)) + stats.norm.logpdf(z), axis=1
        ).sum()

    best = optimize.minimize(loss, [1.0, 1.0], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-10}).x
    return best, np.sqrt(
        np.diag(np.linalg.inv(numeric_gradient(lambda p: numeric_gradient(loss, p, 1e-4), best, 1e-4)))
    )


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        # These priors are far from the data, and must be ignored.
        b = pm.Normal("b", pm.Normal("mu", -1, 0.1), pm.HalfNormal("sigma", 0.3), shape=len(COUNTS))
        pm.Poisson("y", pm.math.exp(b), observed=COUNTS)
    return model


def parameters(model):
    return [model["mu"], model["sigma"]]


def test_it_finds_what_quadrature_finds(model, exact):
    found = StochasticApproximation(parameters(model), model=model).run(random_seed=1, progressbar=False)
    table = found.summary
    assert found.converged and (table["mcse"] <= 0.02 * table["sd"]).all()
    assert (np.abs(table["estimate"] - exact[0]) < 3.5 * table["mcse"]).all()
    assert (np.abs(table["sd"] - exact[1]) < 3.5 * table["sd_mcse"]).all()
    assert not hasattr(found.idata, "posterior") and "mu" in found.idata["optimization_path"]


@pytest.mark.slow
def test_the_stated_monte_carlo_error_is_the_real_one(model, exact):
    step, latent = (
        StochasticApproximation(parameters(model), model=model, schedule=Schedule(size=30), tolerance=0.05),
        LatentStep(model, [model["b"]], model.initial_point()),
    )
    tables = [step.run(latent, random_seed=seed, progressbar=False).summary for seed in range(12)]
    z = np.array([(table["estimate"] - exact[0]) / table["mcse"] for table in tables])
    assert 0.55 < np.sqrt(np.mean(z**2)) < 1.7


@pytest.mark.slow
def test_a_schedule_like_the_papers(model, exact):
    step = StochasticApproximation(
        parameters(model), model=model, schedule=Schedule(5, 8, 40, growing=True), tolerance=0.1
    )
    found = step.run(LatentStep(model, [model["b"]], model.initial_point()), random_seed=1, progressbar=False)
    assert found.path["sample_size"][:13].tolist() == [40 + k * k for k in range(1, 14)]
    assert (found.path["gain"][:13] == 1).all() and (found.path["gain"][13:] < 1).all()
    assert (np.abs(found.summary["estimate"] - exact[0]) < 4 * found.summary["mcse"]).all()
    assert StochasticApproximation(parameters(model), model=model, schedule="paper")._schedule == Schedule(
        300, 20, 300, growing=True
    )


def test_in_pm_sample_the_trace_is_marked(model, exact):
    with model, pytest.warns(UserWarning, match="optimisation path"):
        step = StochasticApproximation(parameters(model), schedule=Schedule(window=10, size=20), tolerance=0.2)
        trace = pm.sample(
            3000, tune=300, chains=1, step=[step], random_seed=1, progressbar=False, compute_convergence_checks=False
        )
    last = trace.sample_stats.isel(chain=0, draw=-1)
    assert trace.sample_stats["optimization_path"].all() and last["converged"]
    assert abs(trace.posterior["sigma"][0, -1] - exact[0][1]) < 4 * last["sigma_mcse"]


def test_it_says_when_it_runs_out(model):
    step = StochasticApproximation(parameters(model), model=model, max_iterations=3)
    with pytest.warns(fz.ConvergenceWarning, match="max_iterations"):
        assert not step.run(LatentStep(model, [model["b"]], model.initial_point()), progressbar=False).converged
