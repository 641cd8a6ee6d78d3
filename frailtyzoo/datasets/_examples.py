"""The example data, with their columns and sources."""

from importlib import resources

import pandas as pd

from frailtyzoo._errors import check_choice

_CREDIT = "As distributed with Terry Therneau's R package survival, under the LGPL, version 2 or later."
_STUDIES: dict[str, tuple[str, dict[str, str]]] = {
    "retinopathy": (
        "Diabetic Retinopathy Study: laser treatment of one eye in each of 197 patients. "
        "Huster, Brookmeyer and Self (1989), Biometrics 45, 145-156.",
        {
            "id": "patient",
            "laser": "xenon or argon",
            "eye": "the treated eye",
            "age": "years at the diagnosis of diabetes",
            "type": "juvenile (diagnosed before age 20) or adult diabetes",
            "trt": "1 for the treated eye, 0 for the other",
            "futime": "months to loss of vision or to the end of follow-up",
            "status": "1 if vision was lost",
            "risk": "risk score of the eye, 6 to 12",
        },
    ),
    "bladder": (
        "Recurrences of bladder tumours in 118 patients. Andrews and Herzberg (1985), Data, Springer; "
        "Wei, Lin and Weissfeld (1989), JASA 84, 1065-1073.",
        {
            "id": "patient",
            "treatment": "placebo, pyridoxine or thiotepa",
            "number": "tumours at entry, where 8 means 8 or more",
            "size": "centimetres across the largest tumour at entry",
            "recur": "the patient's count of recurrences",
            "start": "month in which the interval begins",
            "stop": "month in which it ends",
            "status": "0 censored, 1 recurrence, 2 death from bladder disease, 3 other death",
            "rtumor": "tumours at this recurrence",
            "rsize": "size of the largest of them",
            "enum": "number of the interval within the patient",
        },
    ),
    "veteran": (
        "Veterans' Administration lung cancer trial, 137 men. "
        "Kalbfleisch and Prentice (1980), The Statistical Analysis of Failure Time Data, Wiley.",
        {
            "trt": "1 standard, 2 test chemotherapy",
            "celltype": "squamous, smallcell, adeno or large",
            "time": "days of survival",
            "status": "1 if dead",
            "karno": "Karnofsky performance score, 100 being best",
            "diagtime": "months from diagnosis to randomisation",
            "age": "years",
            "prior": "10 after earlier therapy, else 0",
        },
    ),
    "rhdnase": (
        "Trial of rhDNase in 647 patients with cystic fibrosis, one row for each course of antibiotics. "
        "Therneau and Hamilton (1997), Statistics in Medicine 16, 2029-2047.",
        {
            "id": "patient",
            "inst": "institution",
            "trt": "1 rhDNase, 0 placebo",
            "entry.dt": "date of entry",
            "end.dt": "date of last follow-up",
            "fev": "forced expiratory volume at entry",
            "ivstart": "days from entry to the start of intravenous antibiotics; empty without any",
            "ivstop": "days from entry to their end",
        },
    ),
    "cgd": (
        "Trial of gamma interferon against serious infections in 128 patients with chronic granulomatous "
        "disease. Fleming and Harrington (1991), Counting Processes and Survival Analysis, Wiley.",
        {
            "id": "patient",
            "center": "enrolling hospital",
            "random": "date of randomisation",
            "treat": "placebo or rIFN-g",
            "sex": "female or male",
            "age": "years at entry",
            "height": "centimetres at entry",
            "weight": "kilograms at entry",
            "inherit": "X-linked or autosomal",
            "steroids": "1 if on steroids at entry",
            "propylac": "1 if on prophylactic antibiotics at entry",
            "hos.cat": "the hospitals in four groups",
            "tstart": "day on which the interval begins",
            "enum": "number of the interval within the patient",
            "tstop": "day on which it ends",
            "status": "1 if it ends in an infection",
        },
    ),
    "lung": (
        "228 patients with advanced lung cancer, North Central Cancer Treatment Group. "
        "Loprinzi et al. (1994), Journal of Clinical Oncology 12, 601-607.",
        {
            "inst": "institution",
            "time": "days of survival",
            "status": "1 censored, 2 dead",
            "age": "years",
            "sex": "1 male, 2 female",
            "ph.ecog": "ECOG performance score by the physician, 0 being best",
            "ph.karno": "Karnofsky score by the physician",
            "pat.karno": "Karnofsky score by the patient",
            "meal.cal": "calories at meals",
            "wt.loss": "pounds lost in the last six months",
        },
    ),
    "cosmesis": (
        "Cosmetic deterioration after treatment for early breast cancer, found at visits, in 94 patients. "
        "Finkelstein and Wolfe (1985), Biometrics 41.",
        {
            "lower": "months to the last visit without deterioration; 0 if it was seen at the first",
            "upper": "months to the first visit with it; empty if it was never seen",
            "treatment": "Rad (radiation alone) or RadChem (with chemotherapy)",
        },
    ),
    "mgus2": (
        "1,384 patients with monoclonal gammopathy of undetermined significance, Mayo Clinic, courtesy of Robert "
        "Kyle. Kyle et al. (2002), New England Journal of Medicine 346, 564-569.",
        {
            "id": "patient",
            "age": "years at diagnosis",
            "sex": "F or M",
            "dxyr": "year of diagnosis",
            "hgb": "haemoglobin",
            "creat": "creatinine",
            "mspike": "size of the monoclonal serum spike",
            "ptime": "months to progression to a plasma cell malignancy, or to last contact",
            "pstat": "1 if it progressed",
            "futime": "months to death or to last contact",
            "death": "1 if dead",
        },
    ),
    "rotterdam": (
        "2,982 patients with primary breast cancer in the Rotterdam tumour bank. In 43 who died, follow-up for "
        "relapse ended earlier. Royston and Altman (2013), BMC Medical Research Methodology 13, 33.",
        {
            "pid": "patient",
            "age": "years at surgery",
            "nodes": "positive lymph nodes",
            "hormon": "1 if given hormonal treatment",
            "rtime": "days to relapse or to the end of its follow-up",
            "recur": "1 if it relapsed",
            "dtime": "days to death or to the end of follow-up",
            "death": "1 if dead",
        },
    ),
    "myeloid": (
        "A simulated version of a trial in 646 patients with acute myeloid leukaemia, as rows of states. A transplant "
        "on the day of response is put a day later. Le-Rademacher, Peterson, Therneau, Sanford, Stone and Mandrekar "
        "(2018), Clinical Trials 15, 489-498.",
        {
            "id": "patient",
            "trt": "treatment arm, A or B",
            "sex": "f or m",
            "start": "day on which the row begins",
            "stop": "day on which it ends",
            "from": "the state during the row: entry, response, transplant or relapse",
            "to": "the next state, which may be death; or censored",
        },
    ),
}
_OTHER_CREDITS = {"cosmesis": "As printed in full in that paper."}
_DATES = {"rhdnase": ["entry.dt", "end.dt"], "cgd": ["random"]}


def names() -> list[str]:
    """What `load` can give."""
    return list(_STUDIES)


def describe(name: str) -> str:
    """A data set's study, source and columns.

    Parameters
    ----------
    name : str
        One of the `names`.
    """
    check_choice("name", name, _STUDIES)
    study, columns = _STUDIES[name]
    credit = _OTHER_CREDITS.get(name, _CREDIT)
    return "\n".join([study, credit, "", *(f"{column:10} {meaning}" for column, meaning in columns.items())])


def load(name: str) -> pd.DataFrame:
    """A fresh copy of one of the `names`, such as "retinopathy", "veteran" or "cosmesis".

    `describe` explains its columns and credits its source; so does ``frame.attrs["description"]``.

    Parameters
    ----------
    name : str
        One of the `names`.

    Examples
    --------
    >>> import frailtyzoo as fz
    >>> fz.datasets.load("retinopathy").shape
    (394, 9)
    """
    description = describe(name)
    with (resources.files("frailtyzoo.datasets") / "files" / f"{name}.csv").open("rb") as file:
        frame = pd.read_csv(file, na_values=["."], parse_dates=_DATES.get(name, False))
    frame.attrs["description"] = description
    return frame
