"""The table of hazards by frailties. The contract test runs its cells, and `python tests/cells.py` prints it for
docs/parts.md."""

import numpy as np
import pandas as pd
import pymc as pm

import frailtyzoo as fz
from frailtyzoo.hazards._choice import hazard_names
from frailtyzoo.laws._law import LAWS

CENTRES = 12
OWN_LAW = fz.Law(lambda variance: pm.InverseGamma.dist(alpha=2 + 1 / variance, beta=1 + 1 / variance))
OWN_HAZARD = fz.Hazard(lambda t, rate, fading: rate * pm.math.log(1 + fading * t) / fading)
NEIGHBOURS = pd.DataFrame(0.5 ** np.abs(np.subtract.outer(range(CENTRES), range(CENTRES))))

HAZARDS = {name: name for name in hazard_names()} | {"Hazard": OWN_HAZARD}
SHARED = {name: name for name in sorted(LAWS) if name != "none"} | {"Law": OWN_LAW}
FRAILTIES = {
    "none": ("", {}),
    **{name: (" + (1 | centre)", {"frailty": law}) for name, law in SHARED.items()},
    "nested": (" + (1 | centre/ward)", {"frailty": "lognormal"}),
    "crossed": (" + (1 | centre) + (1 | surgeon)", {"frailty": "lognormal"}),
    "sloped": (" + (1 + x | centre)", {"frailty": "lognormal"}),
    "correlated": (" + (1 | centre)", {"frailty": "lognormal", "covariance": {"centre": NEIGHBOURS}}),
}


def methods(hazard, frailty):
    """What the cell offers."""
    flexible = frailty in ("penalized", "adaptive")
    if hazard == "cox" and flexible:
        return ()
    if "adaptive" in (hazard, frailty):
        return ("sample",)
    if hazard == "cox" and frailty in ("inverse_gaussian", "stable", "pvf"):
        return ("estimate",)
    return ("sample", "estimate")


def patients(size=12, seed=0):
    """A hazard that rises and then falls, so that every family has a maximum."""
    rng = np.random.default_rng(seed)
    centre = np.repeat(np.arange(CENTRES), size)
    ward = np.arange(len(centre)) % 3
    surgeon = rng.integers(6, size=len(centre))
    x = rng.integers(2, size=len(centre))
    z = rng.uniform(-1, 1, len(centre))
    frailty = rng.normal(0, 0.7, CENTRES)[centre] + rng.normal(0, 0.3, (CENTRES, 3))[centre, ward]
    met = rng.exponential(size=len(centre)) / np.exp(frailty + 0.6 * x + z**2)
    time = np.expm1(met.clip(max=20)) ** (1 / 1.2)
    columns = {"centre": centre, "ward": ward, "surgeon": surgeon, "x": x, "z": z}
    return pd.DataFrame(columns | {"time": time.clip(max=4), "event": time < 4})


def model(hazard, frailty, rows, terms="x + s(z, k=5)"):
    term, options = FRAILTIES[frailty]
    return fz.Model(f"Surv(time, event) ~ {terms}{term}", rows, HAZARDS[hazard], **options)


def markdown():
    """Hazards, and frailties, that are offered alike share a line."""
    words = {("sample", "estimate"): "both", ("sample",): "`sample`", ("estimate",): "`estimate`", (): "neither"}

    def grouped(names, offers):
        groups = {}
        for name in names:
            groups.setdefault(tuple(offers(name)), []).append(name)
        return list(groups.values())

    columns = grouped(HAZARDS, lambda hazard: [methods(hazard, frailty) for frailty in FRAILTIES])
    lines = grouped(FRAILTIES, lambda frailty: [methods(hazard, frailty) for hazard in HAZARDS])
    table = [["frailty by hazard", *map(", ".join, columns)], ["---"] * (len(columns) + 1)]
    table += [[", ".join(line), *(words[methods(column[0], line[0])] for column in columns)] for line in lines]
    return "\n".join(f"| {' | '.join(line)} |" for line in table)


if __name__ == "__main__":
    print(markdown())
