import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import frailtyzoo as fz
from frailtyzoo.estimators import _bootstrap
from frailtyzoo.estimators._bootstrap import independent_units, refit_all, resample


def test_one_seed_gives_one_bootstrap_on_every_executor(bladder):
    model = fz.GapTimeFrailty("Surv(start, stop, status == 1) ~ treatment + (1 | id)", bladder)

    def bootstrap(executor):
        return model.estimate(method="quadrature", bootstrap=12, executor=executor, random_seed=4, progressbar=False)

    local = bootstrap(None)
    with ThreadPoolExecutor(1) as thread, ProcessPoolExecutor(2) as pool:
        fits = [bootstrap(thread), bootstrap(pool)]
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        fits.append(bootstrap(client))
    assert local.method == "bootstrap" and local.info["bootstrap_failures"] == 0
    for fit in fits:
        pd.testing.assert_frame_equal(fit.summary(), local.summary(), check_exact=True)


def test_workers_that_are_not_forked_give_the_same_bootstrap(eyes, no_fork, workers_first, monkeypatch):
    model = fz.AdditiveFrailty("Surv(futime, status) ~ trt + (1 | id)", eyes)
    monkeypatch.setattr(_bootstrap, "available_cores", lambda: 1)
    alone = model.estimate(bootstrap=10, random_seed=4, progressbar=False)
    monkeypatch.setattr(_bootstrap, "available_cores", lambda: 2)
    workers_first()
    helped = model.estimate(bootstrap=10, random_seed=4, progressbar=False)
    pd.testing.assert_frame_equal(alone.summary(), helped.summary(), check_exact=True)


def test_a_broken_executor_keeps_the_finished_refits():
    def dies_at_the_fourth(seed):
        if seed.spawn_key == (3,):
            os._exit(1)
        return {"number": seed.spawn_key[0]}

    with ProcessPoolExecutor(1) as pool:
        refits = refit_all(dies_at_the_fourth, np.random.SeedSequence(1).spawn(5), pool, progressbar=False)
    assert refits == [{"number": number} for number in range(3)] + ["a worker process died"] * 2


def test_bootstrap_errors_agree_with_the_normal_approximation(eyes):
    model = fz.AdditiveFrailty("Surv(futime, status) ~ trt + (1 | id)", eyes)
    fits = [model.estimate(random_seed=1), model.estimate(bootstrap=200, random_seed=1, progressbar=False)]
    assert fits[0].summary()["estimate"].equals(fits[1].summary()["estimate"])
    assert fits[1].summary().loc["trt", "sd"] == pytest.approx(fits[0].summary().loc["trt", "sd"], rel=0.2)
    np.testing.assert_allclose(*(fit.predict({"trt": 0}, [12, 36])["sd"] for fit in fits), rtol=0.25)


def test_a_resample_takes_whole_outer_clusters(table):
    data = fz.AdditiveFrailty("Surv(months, died) ~ trt + (1 | centre/ward)", table("multicentre"))._data
    again = resample(data, independent_units(data), np.random.default_rng(0))
    assert again.frame["centre"].nunique() < 40
    assert [np.bincount(codes).tolist() for codes in again.rows.clusters] == [[40] * 40, [10] * 160]


def test_failed_refits_are_counted(lenient):
    rows = {
        "id": [1, 1, 2, 2, 3, 3],
        "time": [1, 2, 3, 4, 5, 6],
        "event": [1, 1, 0, 0, 0, 0],
        "x": [0.3, 1, 0, 2, 1, 0],
    }
    fit = fz.AdditiveFrailty("Surv(time, event) ~ x", rows, subject="id").estimate(
        bootstrap=40, random_seed=0, progressbar=False
    )
    assert 0 < fit.info["bootstrap_failures"] == 40 - fit.idata.posterior.sizes["draw"]
    assert any("refits failed" in message and "no events" in message for message in fit.warnings)


@pytest.mark.parametrize(
    ("terms", "covariance"), [("(1 | centre) + (1 | surgeon)", None), ("(1 | centre)", {"centre": fz.AR1()})]
)
def test_dependent_clusters_are_refused(table, terms, covariance):
    with pytest.raises(fz.DataError, match="independent clusters"):
        fz.AdditiveFrailty(f"Surv(months, died) ~ {terms}", table("multicentre"), covariance=covariance).estimate(
            bootstrap=10
        )
