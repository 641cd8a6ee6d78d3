import numpy as np
import pytest

import frailtyzoo as fz
from frailtyzoo.models import _model
from frailtyzoo.samplers._chains import run_chains
from frailtyzoo.samplers._trapped import restart_trapped


def chains_at(levels, draws=200):
    noise = np.random.default_rng(0).normal(size=(len(levels), draws))
    return {"lp": np.array(levels)[:, None] + noise, "x": np.array(levels)[:, None, None] + 0 * noise[..., None]}


def seeds(count=4):
    return np.random.SeedSequence(1).spawn(count)


def test_only_the_trapped_chain_is_replaced():
    trace = chains_at([0, -90, 1, 2])
    (message,) = restart_trapped(trace, seeds(), lambda own: chains_at([3] * len(own)))
    assert list(trace["x"][:, 0, 0]) == [0, 3, 1, 2]
    assert "at least 92 lower" in message


@pytest.mark.parametrize(("levels", "draws"), [([0, 1, -2, 0], 200), ([90, 0, 0, 0], 200), ([0, -90, 0, 0], 20)])
def test_overlapping_chains_a_lone_high_one_and_short_runs_are_left(levels, draws):
    assert restart_trapped(chains_at(levels, draws), seeds(), lambda own: pytest.fail("restarted")) == []


def test_an_interrupt_keeps_the_first_draws():
    def interrupted(own):
        raise KeyboardInterrupt

    for run in (interrupted, lambda own: chains_at([0], 50)):
        trace = chains_at([0, -90, 0, 0])
        assert restart_trapped(trace, seeds(), run) == []
        assert trace["x"][1, 0, 0] == -90


def test_a_fit_says_that_it_restarted_a_chain(eyes, monkeypatch):
    def second_chain_is_trapped(chain, own, **options):
        trace = run_chains(chain, own, **options)
        if len(own) > 1:
            trace["x"][1] += 3
            trace["lp"][1] -= 100
        return trace

    monkeypatch.setattr(_model, "run_chains", second_chain_is_trapped)
    model = fz.SplineFrailty("Surv(futime, status) ~ trt", eyes, hazard="exponential")
    with pytest.warns(fz.ConvergenceWarning, match="started again"):
        fit = model.sample(1000, cores=1, random_seed=1, progressbar=False)
    assert fit.summary()["r_hat"].max() < 1.01
