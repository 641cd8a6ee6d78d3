"""A slice of benchmarks/audit.py: its first designs, one study each."""

from pathlib import Path

import pytest


@pytest.fixture
def audit(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    import audit

    return audit


def test_no_exception_or_senseless_interval_and_most_hold_the_truth(audit):
    studies = [audit.run_study(seed, 0) for seed in range(20)]
    assert [study["error"] for study in studies if study["outcome"] == "exception"] == []
    answers = audit.answers_of(studies)
    assert not answers["senseless"].any()
    # A study's answers go together, so 20 studies give 95% an error of about 3 points.
    assert answers.query("identified")["covered"].mean() > 0.86
    assert audit.report(studies).loc["all", "studies"] == 20


def test_random_graphs_match_lives_simulated_from_their_fits(audit):
    seeds = [seed for seed in range(20_000, 20_030) if audit.draw_design(seed).hazard == "weibull"][:4]
    answers = audit.answers_of([audit.run_study(seed, 0) for seed in seeds])
    assert answers.query("family == 'own lives'")["covered"].tolist() == [True] * 4
    assert not answers["senseless"].any()


def test_the_audit_sees_a_band_that_misses(audit):
    answer = {"family": "curve", "name": "S", "identified": True, "probability": True, "truth": 0.3, "estimate": 0.32}
    bands = [(0.0, 0.0), (float("nan"),) * 2, (0.0, 1.0), (0.31, 0.4), (0.2, 0.4)]
    study = {"seed": 0, "replicate": 0, "answers": [answer | {"lower": low, "upper": high} for low, high in bands]}
    verdicts = audit.answers_of([study])
    assert verdicts["senseless"].tolist() == [True, True, False, False, False]
    assert verdicts["wide"].tolist() == [False, False, True, False, False]
    assert verdicts["covered"].tolist() == [False, False, True, False, True]
