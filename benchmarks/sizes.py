"""How often `test` and `proportional_hazards_test` reject a true null at the 5% level.

    python benchmarks/sizes.py [replicates]

Each data set has 150 pairs with a gamma frailty of variance 0.8, a Weibull hazard and about 210 events. The treatment
has a constant effect; the number z and the four-level factor f have none.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import frailtyzoo as fz

RESPONSE = "Surv(time, event) ~ "


def pairs(rng):
    cluster = np.repeat(np.arange(150), 2)
    trt = rng.integers(2, size=300)
    time = (rng.exponential(size=300) / (rng.gamma(1.25, 0.8, 150)[cluster] * np.exp(0.7 * trt))) ** (1 / 1.5)
    end = rng.uniform(0.6, 2.5, 300)
    columns = {"id": cluster, "trt": trt, "z": rng.normal(size=300), "f": rng.choice(list("abcd"), 300)}
    return pd.DataFrame(columns | {"time": np.minimum(time, end), "event": time < end})


def p_values(rows, seed):
    options = {"draws": 2, "random_seed": seed}
    cox = fz.AdditiveFrailty(RESPONSE + "trt + f + s(z) + (1 | id)", rows, frailty="gamma").estimate(**options)
    weibull = fz.Model(RESPONSE + "trt + s(z, k=10) + (1 | id)", rows, "weibull").estimate(**options)
    anova = fz.AnovaFrailty(RESPONSE + "time() * trt + (1 | id)", rows, frailty="gamma").estimate(**options)
    tables = {
        "Cox, test": cox.test(["f", "s(z)"]),
        "Weibull, test": weibull.test("s(z)"),
        "ANOVA, test": anova.test("time():trt"),
        "Cox, proportional hazards": cox.proportional_hazards_test().loc[["trt", "GLOBAL"]],
        "Cox, proportional hazards, robust": cox.proportional_hazards_test(robust=True).loc[["trt", "GLOBAL"]],
        "Weibull, proportional hazards": weibull.proportional_hazards_test().loc[["trt", "GLOBAL"]],
    }
    return pd.concat(tables)["p_value"]


if __name__ == "__main__":
    warnings.simplefilter("ignore", fz.DataWarning)
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 400
    found = pd.concat([p_values(pairs(np.random.default_rng(seed)), seed) for seed in range(count)], axis=1)
    print(f"Of {count} replicates:\n{(found < 0.05).mean(axis=1).round(3).to_string()}")
