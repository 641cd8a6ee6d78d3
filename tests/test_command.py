import errno
import os
import subprocess
import sys
import tempfile
from types import SimpleNamespace

import pandas as pd
import pytest

import frailtyzoo as fz
from frailtyzoo._command import main

FORMULA = "Surv(futime, status) ~ trt + (1 | id)"


@pytest.fixture
def file(eyes, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    eyes.to_csv("eyes.csv", sep=";", decimal=",", index=False)
    return "eyes.csv"


@pytest.mark.parametrize(
    "flags",
    [
        "--hazard weibull --frailty gamma --draws 100 --tune 100 --chains 1",
        "--model additive --ties breslow --criterion reml",
        "--model anova --knots 8",
        "--model gap-time --algorithm quadrature",
        "--model bivariate --discretization 0.5",
    ],
)
def test_each_model_prints_its_summary(file, flags, capsys):
    assert main(["fit", file, FORMULA, "--seed", "1", *flags.split()]) == 0
    row = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("trt"))
    assert float(row.split()[1]) == pytest.approx(-0.92, abs=0.1)


def test_outputs_keep_labels_as_text(eyes, tmp_path):
    hostile = eyes.assign(
        **{
            "=1+1": eyes["trt"],
            "type": eyes["type"].map({"adult": "a", "juvenile": "z<script>alert(1)</script>$x^$;=2"}),
        }
    )
    hostile.to_csv(tmp_path / "in.csv", index=False)
    out = tmp_path / "new" / "folder"
    assert (
        main(
            [
                "fit",
                str(tmp_path / "in.csv"),
                "Surv(futime, status) ~ `=1+1` + type + (1 | id)",
                "--model",
                "additive",
                "--out",
                str(out),
            ]
        )
        == 0
    )
    table = pd.read_csv(out / "summary.csv", index_col=0)
    assert table.index[0] == "'=1+1" and table.index[1].endswith(";'=2]")
    assert table["estimate"].tolist() == pytest.approx(fz.load(out / "fit.nc").summary()["estimate"].tolist())
    page = (out / "report.html").read_text()
    assert "<script>" not in page and "&lt;script&gt;" in page and 'src="data:image/png' in page and "http:" not in page


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["none.csv", FORMULA], "no file none.csv"),
        (["eyes.csv", "Surv(time, status) ~ trt"], "Did you mean 'futime'"),
        (["eyes.csv", "Surv(futime, status) ~ I(open('ran', 'w'))"], "open() is not a function"),
        (["eyes.csv", FORMULA, "--method", "estimate", "--hazard", "adaptive"], "no estimate"),
        (["eyes.csv", FORMULA, "--ties", "efron"], "--ties does not apply to --model spline"),
        (["eyes.csv", FORMULA, "--seed", "-1"], "random_seed=-1"),
        (["eyes.csv", FORMULA, "--out", "eyes.csv"], "eyes.csv"),
        (["eyes.csv", FORMULA, "--max-bytes", "10"], "raise --max-bytes"),
    ],
)
def test_a_mistake_gets_one_message(file, arguments, message, capsys, tmp_path):
    assert main(["fit", *arguments]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("frailtyzoo: error: ") and message in line
    assert [path.name for path in tmp_path.iterdir()] == ["eyes.csv"]


def test_the_summary_has_a_byte_order_mark(eyes, tmp_path):
    eyes.rename(columns={"trt": "traité"}).to_csv(tmp_path / "in.csv", index=False)
    formula = "Surv(futime, status) ~ traité"
    assert main(["fit", str(tmp_path / "in.csv"), formula, "--model", "additive", "--out", str(tmp_path)]) == 0
    content = (tmp_path / "summary.csv").read_bytes()
    assert content.startswith(b"\xef\xbb\xbf") and "traité".encode() in content


@pytest.mark.parametrize(("name", "place"), [("t.csv", "line 5 "), ("t.xlsx", "line 6 "), ("t.dta", "row 3 ")])
def test_errors_name_the_place_in_the_file(eyes, tmp_path, capsys, name, place):
    rows = eyes.assign(futime=eyes["futime"].mask(eyes.index == 2, -1))
    path = tmp_path / name
    if name == "t.csv":
        path.write_text("\n" + rows.to_csv(index=False, lineterminator="\n"))
    elif name == "t.xlsx":
        rows.to_excel(path, index=False, startrow=2)
    else:
        rows.to_stata(path)
    assert main(["fit", str(path), FORMULA]) == 1
    assert f"negative in {place}" in capsys.readouterr().err


def test_the_line_of_the_file_is_not_a_covariate(file, capsys):
    assert main(["fit", file, "Surv(futime, status) ~ line", "--model", "additive"]) == 1
    assert "has no column 'line'" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["typed.csv", "typed.xlsx"])
def test_a_trial_as_people_type_it_gives_the_fit_of_a_clean_one(eyes, tmp_path, capsys, name):
    entry = pd.Timestamp("1994-01-01") + pd.to_timedelta(eyes["id"], "D")
    clean = pd.DataFrame(
        {
            "entry": entry,
            "exit": entry + pd.to_timedelta((30 * eyes["futime"]).round(), "D"),
            "status": eyes["status"],
            "arm": eyes["trt"].map({0: "placébo", 1: "traité"}),
            "cost": 1000.25 * eyes["age"],
        }
    )
    typed = clean.assign(
        entry=clean["entry"].dt.strftime("%d.%m.%y"),
        exit=clean["exit"].dt.strftime("%d %b %Y"),
        arm=clean["arm"].mask(eyes.index % 3 == 0, clean["arm"].str.normalize("NFD")),
        cost=[f"{cost:_.2f} €".replace(".", ",").replace("_", ".") for cost in clean["cost"]],
    ).rename(columns=str.upper)
    clean.to_csv(tmp_path / "clean.csv", index=False)
    typed.to_csv(tmp_path / "typed.csv", sep=";", index=False, encoding="utf-16")
    with pd.ExcelWriter(tmp_path / "typed.xlsx") as book:
        pd.DataFrame({"About": ["Our trial"]}).to_excel(book, sheet_name="Read me", index=False)
        typed.to_excel(book, sheet_name="Trial", index=False)
    summaries = []
    for own in ("clean.csv", name):
        formula = "Surv(exit - entry, status) ~ arm + cost"
        assert main(["fit", str(tmp_path / own), formula, "--model", "additive", "--seed", "1"]) == 0
        lines = capsys.readouterr().out.splitlines()
        summaries.append([line.split() for line in lines if line.startswith(("arm", "cost"))])
    assert len(summaries[0]) == 2 and summaries[1] == summaries[0]


def test_as_a_program(file):
    done = subprocess.run(
        [sys.executable, "-m", "frailtyzoo", "fit", file, FORMULA, "--model", "cox"],
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 2 and "invalid choice" in done.stderr and "Traceback" not in done.stderr


def test_a_folder_that_denies_writing_is_tried_once_and_before_the_fit(file, monkeypatch, capsys):
    """As on Windows, where the folder also claims to be writable, so that tempfile would try other names."""
    tries = []
    real_open = os.open

    def denying(path, *arguments, **keywords):
        if "denied" not in str(path):
            return real_open(path, *arguments, **keywords)
        tries.append(path)
        raise PermissionError(errno.EACCES, "Permission denied", str(path))

    monkeypatch.setattr(os, "open", denying)
    monkeypatch.setattr(tempfile, "_os", SimpleNamespace(**vars(os) | {"name": "nt"}))
    assert main(["fit", file, FORMULA, "--model", "additive", "--out", "denied"]) == 1
    printed = capsys.readouterr()
    assert len(tries) == 1 and "Permission denied: 'denied'" in printed.err and not printed.out
