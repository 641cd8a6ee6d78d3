"""The table, the forest plot, curves by arm, and the report that shows them."""

import re
from xml.etree import ElementTree

import numpy as np
import pytest

import frailtyzoo as fz

QUICK = {"draws": 200, "random_seed": 1}
AWKWARD = "$x^{2$ | <b>&amp; *a_b* \\ 5% #1 [u](v)"


@pytest.fixture(scope="module")
def lung_trial(table):
    return fz.AdditiveFrailty("Surv(time, status) ~ celltype + karno + age", table("veteran")).estimate(**QUICK)


@pytest.fixture(scope="module")
def awkward(table):
    rows = table("retinopathy")
    rows["arm"] = rows["trt"].map({0: "_none", 1: AWKWARD})
    return fz.Model("Surv(futime, status) ~ arm + age + (1 | id)", rows, "weibull").estimate(**QUICK)


def cells(markdown):
    lines = [line for line in markdown.splitlines() if line.startswith("|")]
    return [[cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1]] for line in lines]


def test_the_table_has_the_figures_of_coxph(lung_trial):
    labels = {"celltype": "Cell type", "celltype[smallcell]": "small cell", "karno": "Performance"}
    heading, _, *found = cells(lung_trial.table(labels=labels, per={"karno": 10}))
    assert heading == ["Variable", "Hazard ratio (95% CI)", "p"]
    assert found == [
        ["Cell type", "", ""],
        ["&emsp;adeno", "1 (reference)", ""],
        ["&emsp;large", "0.43 (0.24 to 0.76)", "0.004"],
        ["&emsp;small cell", "0.64 (0.39 to 1.06)", "0.080"],
        ["&emsp;squamous", "0.31 (0.17 to 0.55)", "&lt;0.001"],
        ["Performance, per 10", "0.73 (0.65 to 0.81)", "&lt;0.001"],
        ["age", "0.99 (0.98 to 1.01)", "0.51"],
    ]
    short = lung_trial.table(terms="karno", prob=0.9, digits=3, p_values=False)
    assert cells(short)[::2] == [["Variable", "Hazard ratio (90% CI)"], ["karno", "0.968 (0.960 to 0.977)"]]
    assert "Also adjusted for celltype, age." in short


def test_a_basis_has_no_hazard_ratio_and_a_factor_goes_by_its_column(table):
    fit = fz.AdditiveFrailty("Surv(time, status) ~ C(prior) * trt + ns(age, 2)", table("veteran")).estimate(**QUICK)
    found = fit.table(labels={"prior[10]": "yes"})
    assert [row[0] for row in cells(found)[2:]] == ["prior", "&emsp;0", "&emsp;yes", "trt", "prior (yes) × trt"]
    assert "Also adjusted for ns(age, 2)" in found and "ratio of hazard ratios" in found


def test_labels_stay_text_in_every_format(awkward):
    page = ElementTree.fromstring(f"<div>{awkward.table('html')}</div>")
    assert AWKWARD in [cell.text for cell in page.iter("td")] and not list(page.iter("b"))
    markdown = cells(awkward.table(labels={"age": "two\nlines"}))
    assert {len(row) for row in markdown} == {3} and markdown[-1][0] == "two lines"
    assert r"&emsp;\$x\^{2\$ \| &lt;b&gt;&amp;amp; \*a\_b\* \\ 5% \#1 \[u\](v)" in [row[0] for row in markdown]
    latex = awkward.table("latex")
    assert (
        r"\quad \$x\textasciicircum{}\{2\$ \textbar{} \textless{}b\textgreater{}\&amp; {*}a\_b{*} \textbackslash{} "
        r"5\% \#1 {[}u{]}(v) & "
    ) in latex
    variance = awkward.summary().loc["frailty_var[id]"]
    assert "Variance of the frailty (id): {estimate:.2f} ({lower:.2f} to {upper:.2f})".format(**variance) in latex


def test_labels_stay_text_in_every_plot(awkward):
    """The label is no valid mathtext, so drawing it as such would raise."""
    for ax in (
        awkward.plot_forest(labels={"age": AWKWARD}),
        awkward.plot_survival_by("arm", labels={"arm": AWKWARD}),
        awkward.plot_proportional_hazards("arm", "log"),
    ):
        ax.figure.draw_without_rendering()
        assert ax.get_legend() is None or len(ax.get_legend().get_texts()) == 2


def test_the_forest_draws_the_summary_and_keeps_its_text_on_the_page(lung_trial):
    ax = lung_trial.plot_forest(labels={"karno": "A very long label for the performance score, " * 2})
    expected = lung_trial.summary(exponentiate=True)
    np.testing.assert_allclose(ax.lines[0].get_xdata(), expected["estimate"])
    np.testing.assert_allclose(np.array(ax.collections[0].get_segments())[:, :, 0], expected[["lower", "upper"]])
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.texts if text.get_text()]
    assert ax.get_xscale() == "log" and all(box.x0 >= 0 and box.x1 <= ax.figure.bbox.x1 for box in boxes)
    assert not any(box.overlaps(ax.bbox) for box in boxes)


def test_an_endless_interval_does_not_squeeze_the_others(table, lenient):
    rows = table("veteran").eval("spared = status == 0 and time > 100")
    ax = fz.AdditiveFrailty("Surv(time, status) ~ trt + spared", rows).estimate(**QUICK).plot_forest()
    assert 0.3 < ax.get_xlim()[0] < ax.get_xlim()[1] < 3 and "<" in [line.get_marker() for line in ax.lines]


def test_curves_by_arm_are_the_standardised_ones(lung_trial, table):
    marks = [0, 50, 100, 150]
    adeno = table("veteran").query("celltype == 'adeno'")
    for adjusted, options in ((True, {"values": {"celltype": "adeno"}}), (False, {"population": adeno})):
        ax = lung_trial.plot_survival_by("celltype", marks, adjusted=adjusted)
        times, curve = ax.lines[0].get_data()
        expected = lung_trial.standardize(times, **options)
        np.testing.assert_allclose(curve, expected["estimate"])
        band = ax.collections[0].get_paths()[0].vertices
        last = band[band[:, 0] == times[-1], 1]
        np.testing.assert_allclose([last.min(), last.max()], expected.iloc[-1, -2:], atol=0.01)
    counts = [str(np.sum(adeno["time"] >= time)) for time in marks]
    assert [text.get_text() for text in ax.texts][:6] == ["Number at risk", "adeno", *counts]


def test_recurrences_are_at_risk_until_their_first(table):
    rows = table("cgd")
    fit = fz.AdditiveFrailty("Surv(tstart, tstop, status) ~ treat + (1 | id)", rows).estimate(**QUICK)
    first = rows.query("enum == 1")
    expected = [[np.sum(own >= time) for time in (0, 200)] for _, own in first.groupby("treat")["tstop"]]
    assert fit.numbers_at_risk("treat", [0, 200]).to_numpy().tolist() == expected
    fitted, observed = fit.plot_survival_by("treat", [0, 200], kaplan_meier=True).lines[:2]
    assert fitted.get_ydata()[-1] == pytest.approx(observed.get_ydata()[-1], abs=0.05)


def test_the_report_shows_the_forest_and_the_arms(awkward, tmp_path):
    awkward.save(tmp_path / "fit.nc")
    for fit, caption in ((awkward, "numbers at risk"), (fz.load(tmp_path / "fit.nc"), "at their means")):
        fit.report(tmp_path / "report.html")
        page = (tmp_path / "report.html").read_text()
        captions = re.findall("<figcaption>(.*?)</figcaption>", page)
        assert captions[0].startswith("Hazard ratios") and captions[1].startswith("Survival by arm")
        assert caption in captions[1] and "<b>&" not in page and "1 (reference)" in page


def test_the_report_of_competing_risks_shows_each_event_by_arm(tmp_path):
    rows = fz.datasets.simulate_competing(random_seed=1)
    fz.CompetingRisks("Surv(time, cause) ~ x", rows, hazard="weibull").estimate(**QUICK).report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "<figcaption>What was observed by x" in page and ">2: x</td>" in page


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.table("tex"), "Did you mean 'latex'"),
        (lambda fit: fit.table(labels={"karn": "K"}), "Did you mean 'karno'"),
        (lambda fit: fit.table(labels=["K"]), "must be a dict"),
        (lambda fit: fit.table(per={"celltype": 10}), "A key of per"),
        (lambda fit: fit.plot_forest(per={"age": 0}), "positive number"),
        (lambda fit: fit.plot_forest(["cell"]), "Did you mean 'celltype'"),
        (lambda fit: fit.plot_survival_by("age"), "Cut it into at most 8"),
        (lambda fit: fit.plot_survival_by("trt", [0]), "beyond the start"),
        (lambda fit: fit.numbers_at_risk("tr"), "Did you mean 'trt'"),
    ],
)
def test_bad_requests_get_the_remedy(lung_trial, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(lung_trial)
