"""The manual's reference has every public name, and each docstring explains every argument."""

import inspect
import re
from pathlib import Path

import pytest

import frailtyzoo as fz

MODULES = (fz, fz.datasets, fz.priors, fz.likelihoods, fz.samplers)
NAMES = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
# Users get these from other calls, and never make them.
MADE_FOR_YOU = (fz.Fit, fz.likelihoods.FrailtyLaw, fz.likelihoods.Hazard, fz.samplers.MarginalEstimate)
# PyMC calls these.
STEP_PROTOCOL = {"competence", "reset_tuning", "step", "stop_tuning"}


def members(cls):
    for base in cls.__mro__:
        if base.__module__.startswith("frailtyzoo"):
            for name, member in vars(base).items():
                if not name.startswith("_") and name not in STEP_PROTOCOL and hasattr(member, "__get__"):
                    yield f"{base.__qualname__}.{name}", member


ENTRIES = NAMES | {name: member for cls in NAMES.values() if inspect.isclass(cls) for name, member in members(cls)}


def explained(docstring):
    """The names under "Parameters" that have a description."""
    section = re.search(r"^Parameters\n-+\n(.*?)(?=^\w+\n---|\Z)", docstring, re.MULTILINE | re.DOTALL)
    headings = re.findall(r"^(\S[^:\n]*).*\n +\S", section[1], re.MULTILINE) if section else []
    return {name.strip(" *") for heading in headings for name in heading.split(",")}


def arguments(entry):
    if not callable(entry) or entry in MADE_FOR_YOU or (inspect.isclass(entry) and issubclass(entry, Exception)):
        return set()
    # ``**unknown`` only catches misspelt keywords.
    return set(inspect.signature(entry).parameters) - {"self", "fit", "unknown"}


def test_an_argument_without_a_description_is_not_explained():
    docstring = "Fit.\n\nParameters\n----------\na : int\nb, **c\n    Said.\n\nReturns\n-------\nd\n    Said."
    assert explained(docstring) == {"b", "c"}


@pytest.mark.parametrize("name", ENTRIES)
def test_the_docstring_explains_each_argument_and_no_other(name):
    entry = ENTRIES[name]
    assert entry.__doc__
    assert explained(inspect.getdoc(entry)) == arguments(entry)


def test_the_reference_lists_every_public_name():
    listed = set()
    for page in (Path(__file__).parents[1] / "docs" / "reference").glob("*.rst"):
        for kind, name in re.findall(r"^\.\. auto(\w+):: ([\w.]+)", page.read_text(encoding="utf-8"), re.MULTILINE):
            listed |= {own for own in NAMES if own.rpartition(".")[0] == name} if kind == "module" else {name}
    assert listed == set(NAMES)
