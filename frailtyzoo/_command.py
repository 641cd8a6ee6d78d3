"""The command ``frailtyzoo fit``."""

import argparse
import inspect
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

import pandas as pd

from frailtyzoo import __version__
from frailtyzoo._backend._interrupts import handling_interrupts
from frailtyzoo._backend._resources import probe_folder
from frailtyzoo._errors import ConvergenceWarning, DataWarning
from frailtyzoo.io._files import read_numbered
from frailtyzoo.models._additive import AdditiveFrailty
from frailtyzoo.models._anova import AnovaFrailty
from frailtyzoo.models._bivariate import BivariateFrailty
from frailtyzoo.models._competing import CompetingRisks
from frailtyzoo.models._fine_gray import FineGray
from frailtyzoo.models._gap_time import GapTimeFrailty
from frailtyzoo.models._illness_death import IllnessDeath
from frailtyzoo.models._joint import JointFrailty
from frailtyzoo.models._multi_state import MultiState
from frailtyzoo.models._spline import SplineFrailty
from frailtyzoo.results._fit import Fit
from frailtyzoo.results._storage import replacing

_MODELS = {
    "spline": SplineFrailty,
    "additive": AdditiveFrailty,
    "anova": AnovaFrailty,
    "gap-time": GapTimeFrailty,
    "bivariate": BivariateFrailty,
    "joint": JointFrailty,
    "competing-risks": CompetingRisks,
    "illness-death": IllnessDeath,
    "multi-state": MultiState,
    "fine-gray": FineGray,
}
_OUTPUTS = ("fit.nc", "summary.csv", "report.html")


def _power(text: str) -> float | str:
    try:
        return text if text == "estimate" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} must be a number or estimate") from None


def _covariates(text: str) -> dict[str, str]:
    pairs = [piece.partition(":") for piece in text.split(";")]
    if not all(colon for _, colon, _ in pairs):
        raise argparse.ArgumentTypeError(f"{text!r} must be as in 'death: age; illness: age + sex'")
    return {name.strip(): terms for name, _, terms in pairs}


# Each flag sets the keyword of its name, but for --algorithm.
_FLAGS: dict[str, dict[str, tuple[Any, str]]] = {
    "model": {
        "hazard": (str, "spline, and models with death: penalized, cox, weibull, gompertz and the rest"),
        "frailty": (str, "gamma, lognormal, inverse_gaussian, stable, pvf, penalized or adaptive"),
        "ties": (str, "additive: efron or breslow"),
        "knots": (int, "anova, gap-time: how many"),
        "process": (str, "bivariate: the column that names the process"),
        "clock": (str, "bivariate, joint: gap or calendar; illness-death, multi-state: markov or restart"),
        "terminal": (str, "joint: the column of deaths; illness-death: as in 'Surv(t2, died)'"),
        "censored": (str, "competing-risks, multi-state, fine-gray: the label of a censored row"),
        "from_state": (str, "multi-state: the column of each row's state"),
        "event": (str, "fine-gray: the cause whose incidence is modelled"),
        "shared": (str, "terms with one coefficient in all transitions"),
        "power": (_power, "joint, competing-risks, illness-death: the frailty's, a number or estimate"),
        "covariates": (_covariates, "terms by event, as in 'death: age; illness: age + sex'"),
        "structure": (str, "bivariate: constant, scaled or shared"),
        "discretization": (float, "bivariate: pieces for each event"),
        "subject": (str, "the column that identifies a subject"),
        "weights": (str, "the column of case weights"),
        "left_truncation": (bool, "condition the clusters on survival to their entry"),
        "missing": (str, "drop or raise"),
    },
    "method": {
        "draws": (int, "draws to keep"),
        "tune": (int, "sample: warm-up iterations"),
        "chains": (int, "sample: how many"),
        "cores": (int, "sample: how many"),
        "target_accept": (float, "sample: nearer to 1 for fewer divergences"),
        "criterion": (str, "estimate: ml, reml, paper or cv, as the model allows"),
        "algorithm": (str, "gap-time estimate: stochastic or quadrature"),
        "dispersion": (str, "bivariate estimate: pearson or marginal"),
        "bootstrap": (int, "estimate: resamples of the clusters"),
    },
    "file": {
        "sheet": (str, "of a workbook"),
        "encoding": (str, "such as cp1252"),
        "sep": (lambda text: text.replace(r"\t", "\t"), "the character between cells"),
        "decimal": (str, "the decimal mark"),
        "header": (int, "the line of the column names"),
        "dayfirst": (bool, "whether 01/02/2024 is in February"),
        "max_bytes": (int, "the largest file to read"),
    },
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"frailtyzoo: error: {message}. See frailtyzoo fit --help.\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="frailtyzoo", description="Frailty survival models.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=__version__)
    fit = parser.add_subparsers(dest="command", required=True).add_parser(
        "fit", help="fit a model to a file and print its summary", allow_abbrev=False
    )
    fit.add_argument("file", metavar="FILE", type=Path, help="CSV, TSV, Excel, Parquet, Stata, SAS or SPSS")
    fit.add_argument("formula", metavar="FORMULA", help="such as 'Surv(time, event) ~ x + (1 | id)'")
    fit.add_argument("--model", choices=list(_MODELS), default="spline")
    fit.add_argument("--method", choices=["sample", "estimate"], help="by default sample for spline, else estimate")
    fit.add_argument("--seed", type=int, metavar="N")
    fit.add_argument(
        "--out", type=Path, metavar="DIR", help=f"write {', '.join(_OUTPUTS)} here, replacing earlier ones"
    )
    for title, flags in _FLAGS.items():
        group = fit.add_argument_group(f"options of the {title}")
        for name, (kind, text) in flags.items():
            how: dict[str, Any] = {"action": argparse.BooleanOptionalAction} if kind is bool else {"type": kind}
            group.add_argument(f"--{name.replace('_', '-')}", help=text, **how)
    return parser


def _keywords(options: argparse.Namespace, group: str, function: Callable[..., Any], owner: str) -> dict[str, Any]:
    valid = list(inspect.signature(function).parameters)
    keywords = {}
    for name in _FLAGS[group]:
        if (value := getattr(options, name)) is not None:
            keyword = "method" if name == "algorithm" else name
            if keyword not in valid:
                raise ValueError(f"--{name.replace('_', '-')} does not apply to {owner}.")
            keywords[keyword] = value
    return keywords


def _as_text(label: str) -> str:
    """A spreadsheet runs a cell that starts as a formula does, and some cut cells at a semicolon or a tab."""
    return re.sub(r"(^|[;\t\r\n])(?=\s*[=+\-@])", r"\1'", label)


def _write(fit: Fit, folder: Path) -> None:
    fit.save(folder / "fit.nc")
    with replacing(folder / "summary.csv") as scratch:
        # Without a byte-order mark, Excel reads accents in a legacy code page.
        fit.summary().rename(index=_as_text).to_csv(scratch, encoding="utf-8-sig")
    fit.report(folder / "report.html")


def _table(options: argparse.Namespace) -> pd.DataFrame:
    """The file's table, indexed so that messages name its rows as the user's own program does."""
    frame, lines = read_numbered(options.file, **_keywords(options, "file", read_numbered, "files"))
    if lines is not None:
        # A formula can use a named index as a column, and the file's line is not the line of therapy.
        names = f"{options.formula} {options.subject} {options.process} {options.weights} {options.terminal}"
        clash = "line" not in frame and re.search(r"\bline\b", names, re.IGNORECASE)
        return frame.set_axis(pd.Index(lines, name=None if clash else "line"))
    if any(frame.index.names):
        return frame
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


def _fit(options: argparse.Namespace) -> None:
    cls = _MODELS[options.model]
    method = options.method or ("sample" if options.model == "spline" else "estimate")
    if options.model == "spline" and options.ties is not None and options.hazard != "cox":
        raise ValueError("--ties does not apply to --model spline, unless with --hazard cox.")
    building = _keywords(options, "model", cls, f"--model {options.model}")
    fitting = _keywords(options, "method", getattr(cls, method), f"--model {options.model} --method {method}")
    model = cls(options.formula, _table(options), **building)
    if options.out is not None:
        # Found out before the wait, not after it.
        if options.file.resolve() in [(options.out / name).resolve() for name in _OUTPUTS]:
            raise ValueError(f"--out {options.out} would replace {options.file}. Choose another folder.")
        options.out.mkdir(parents=True, exist_ok=True)
        probe_folder(options.out)
    fit = getattr(model, method)(random_seed=options.seed, progressbar=sys.stderr.isatty(), **fitting)
    print(_printable(repr(fit)), flush=True)
    if options.out is not None:
        _write(fit, options.out)


def _printable(text: str) -> str:
    """Labels must not steer the terminal, nor fail on its encoding."""
    encoding = sys.stdout.encoding or "utf-8"
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", text).encode(encoding, "backslashreplace").decode(encoding)


def _with_flags(message: str) -> str:
    """What is a keyword in Python is a flag here."""
    message = message.replace("dayfirst=True or False", "--dayfirst or --no-dayfirst")
    message = message.replace("left_truncation=True", "--left-truncation")
    keywords = "|".join([*_FLAGS["file"], "missing", "subject", "process", "weights", "terminal", "censored", "power"])
    message = re.sub(rf"\b({keywords})=", lambda name: f"--{name[1].replace('_', '-')} ", message)
    return re.sub(r"(--[a-z-]+) ([.,])(?= |$)", r"\1\2", message)


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)

    def say(kind: str, message: Any) -> None:
        print(_printable(f"frailtyzoo: {kind}: {_with_flags(str(message))}"), file=sys.stderr)

    with warnings.catch_warnings():
        for category in (DataWarning, ConvergenceWarning):
            warnings.simplefilter("default", category)
        warnings.showwarning = lambda message, *_, **__: say("warning", message)
        try:
            with handling_interrupts():
                _fit(options)
        except KeyboardInterrupt:
            say("error", "Interrupted.")
            return 130
        except (ValueError, OSError, MemoryError) as error:
            say("error", error)
            return 1
        except Exception as error:
            say(
                "error",
                f"The fit failed ({type(error).__name__}: {error}). Try a simpler model, and please report this.",
            )
            return 1
    return 0
