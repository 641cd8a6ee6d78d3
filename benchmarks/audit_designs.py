"""The audit's random designs. Each is made from its seed alone, and its fitted model contains its truth.

A new hazard, law, outcome or term joins by an entry in the tables below, and a line of `_CONFLICTS` for what it cannot
be crossed with. A new model also needs an entry in `audit_simulators.SIMULATORS` and in `audit_questions.MODELS`.
"""

from dataclasses import dataclass

import numpy as np

REPLICATES = 10

# Each table gives a choice's relative frequency.
MODELS = {"Model": 12, "CompetingRisks": 3, "IllnessDeath": 1.5, "JointFrailty": 1.5, "GapTimeFrailty": 1}
OUTCOMES = {
    "Model": {"right": 6, "entry": 2, "survivors": 1.5, "interval": 4, "recurrent": 2, "gaps": 1},
    "CompetingRisks": {"right": 3, "entry": 1},
    "IllnessDeath": {"markov": 1, "restart": 1},
    "JointFrailty": {"recurrent": 1},
    "GapTimeFrailty": {"gaps": 1},
}
HAZARDS = {"cox": 8, "penalized": 6, "weibull": 5, "exponential": 1, "gompertz": 1}
HAZARDS |= {"loglogistic": 1, "lognormal": 1, "piecewise": 1, "anova": 1}
# "cluster" is no frailty, with cluster() in the formula.
LAWS = {"none": 4, "cluster": 5, "gamma": 5, "lognormal": 4, "stable": 1.5, "inverse_gaussian": 1, "pvf": 0.7}
WEIGHTS = {"none": 5, "counts": 2, "sampling": 4}
# These two give each one's chance, apart from the others.
TERMS = {"linear": 0.6, "factor": 0.35, "interaction": 0.25, "smooth": 0.2, "strata": 0.25, "slope": 0.4, "nested": 0.3}
AWKWARD = {"rare_level": 0.15, "empty_stratum": 0.12, "rare_cause": 0.5, "one_visit": 0.3, "few_visits": 0.5}
AWKWARD |= {"few_clusters": 0.25, "sparse_twins": 0.15, "large_variance": 0.2, "no_variance": 0.1}

# The true baselines that a hazard without a family of its own is given.
BASELINES = {
    "cox": ("weibull", "gompertz", "loglogistic"),
    "penalized": ("weibull", "gompertz"),
    "piecewise": ("exponential",),
    "anova": ("gompertz",),
}
SHAPES = {"exponential": (1, 1), "weibull": (0.8, 1.6), "gompertz": (0.2, 1), "loglogistic": (1.2, 2)}
SHAPES |= {"lognormal": (0.7, 1.2)}
PARAMETRIC = tuple(SHAPES)

_NO_FRAILTY = {"law=none", "law=cluster"}
_FRAILTY = {f"law={law}" for law in LAWS} - _NO_FRAILTY
_NO_DENSITY = {"law=stable", "law=pvf"}
_RECIPE_LAWS = ("none", "cluster", "gamma", "lognormal")
_RECURRENT = {"outcome=recurrent", "outcome=gaps"}
_STRUCTURES = {"term=slope", "term=nested"}
_VISITS = {"awkward=one_visit", "awkward=few_visits"}
_TRANSITIONS = {"model=CompetingRisks", "model=IllnessDeath", "model=JointFrailty"}
_ALL_OUTCOMES = {f"outcome={outcome}" for outcomes in OUTCOMES.values() for outcome in outcomes}

# No design has a feature from both sets of a pair.
_CONFLICTS = [
    # What the library does not offer.
    ({"outcome=interval"}, {"hazard=cox", *_NO_DENSITY}),
    ({"model=GapTimeFrailty"}, {f"hazard={hazard}" for hazard in HAZARDS} - {"hazard=anova"}),
    ({"model=GapTimeFrailty", "model=JointFrailty"}, _NO_FRAILTY | _NO_DENSITY),
    ({"hazard=anova"}, _TRANSITIONS),
    (_STRUCTURES, (_FRAILTY | _NO_FRAILTY) - {"law=lognormal"}),
    (_STRUCTURES, {"outcome=survivors", "model=GapTimeFrailty", *_TRANSITIONS}),
    # What would make the fitted model false. With a frailty a weight is a count, and only rows that can be equal have
    # counts. Dependent gaps make a subject's number of rows informative. The stable law has no mean number of events.
    ({"weights=sampling"}, _FRAILTY),
    ({"weights=counts"}, {"term=linear", "term=smooth", *_ALL_OUTCOMES - {"outcome=right", "outcome=interval"}}),
    ({"outcome=gaps"}, {"law=cluster"}),
    (_RECURRENT, {"law=stable"}),
    # What takes most of a minute a study.
    ({"law=pvf"}, _TRANSITIONS),
    # What has no meaning, or no simulator.
    ({"outcome=survivors"}, {"awkward=few_clusters", *_NO_FRAILTY}),
    (_VISITS, _ALL_OUTCOMES - {"outcome=interval"}),
    ({"awkward=one_visit"}, {"awkward=few_visits"}),
    ({"awkward=rare_cause"}, {f"model={model}" for model in MODELS} - {"model=CompetingRisks"}),
    ({"awkward=few_clusters", "awkward=sparse_twins"}, {"law=none", "term=nested", *_RECURRENT}),
    ({"awkward=few_clusters"}, {"awkward=sparse_twins"}),
    ({"awkward=large_variance"}, {"law=none", "outcome=gaps", "awkward=no_variance"}),
    ({"awkward=no_variance"}, _NO_FRAILTY | _NO_DENSITY | _STRUCTURES | {"model=JointFrailty"}),
    ({"term=slope"}, {"term=nested"}),
]


@dataclass(frozen=True)
class Design:
    """`level` is the cumulative hazard at `horizon`, the last time asked about, at covariates of 0 and a frailty of 1.

    `variance` is that of the frailty, or of its log under the lognormal law. It also sets the stable law's index and
    the copula's correlation. `power` is the frailty's in the death rate of a joint model. With `recipe`, the fit is
    `AdditiveFrailty`'s or `AnovaFrailty`'s.
    """

    seed: int = 0
    model: str = "Model"
    outcome: str = "right"
    hazard: str = "weibull"
    law: str = "none"
    weights: str = "none"
    terms: tuple[str, ...] = ()
    awkward: tuple[str, ...] = ()
    clusters: int = 100
    cluster_size: int = 1
    treated_by_cluster: bool = False
    baseline: str = "weibull"
    shape: float = 1.3
    level: float = 0.7
    horizon: float = 1.0
    variance: float = 0.5
    power: float = 1.0
    effect: float = 1.0
    weight_scale: float = 1.0
    recipe: bool = False

    def has(self, *names):
        """Whether it has any of these terms or awkward features."""
        return any(name in self.terms + self.awkward for name in names)

    @property
    def subjects(self):
        return self.clusters * self.cluster_size

    @property
    def has_frailty(self):
        return f"law={self.law}" in _FRAILTY

    @property
    def recurrent(self):
        return f"outcome={self.outcome}" in _RECURRENT

    @property
    def delayed(self):
        return self.outcome in ("entry", "survivors")

    @property
    def stratified(self):
        return self.has("strata", "empty_stratum")

    @property
    def features(self):
        size = "small" if self.subjects < 130 else "medium" if self.subjects < 280 else "large"
        named = [f"{name}={getattr(self, name)}" for name in ("model", "outcome", "hazard", "law", "weights")]
        terms = [f"term={term}" for term in self.terms] + ["estimator=a paper's"] * self.recipe
        return [*named, f"size={size}", *terms, *(f"awkward={name}" for name in self.awkward or ["none"])]


def _fits(feature, chosen):
    return not any((feature in a and b & chosen) or (feature in b and a & chosen) for a, b in _CONFLICTS)


def draw_design(seed):
    rng = np.random.default_rng([seed, 0])
    chosen = set()

    def one(name, table):
        allowed = [value for value in table if _fits(f"{name}={value}", chosen)]
        shares = np.array([table[value] for value in allowed])
        value = str(rng.choice(allowed, p=shares / shares.sum()))
        chosen.add(f"{name}={value}")
        return value

    def some(name, table):
        for value, chance in table.items():
            if rng.random() < chance and _fits(f"{name}={value}", chosen):
                chosen.add(f"{name}={value}")
                yield value

    def between(low, high):
        return round(float(rng.uniform(low, high)), 2)

    model = one("model", MODELS)
    outcome = one("outcome", OUTCOMES[model])
    hazard, law, weights = one("hazard", HAZARDS), one("law", LAWS), one("weights", WEIGHTS)
    terms, awkward = tuple(some("term", TERMS)), tuple(some("awkward", AWKWARD))

    rows = 60 * 10 ** rng.random()
    level = between(0.5, 1.1)
    if f"outcome={outcome}" in _RECURRENT:
        # A subject has about three rows.
        rows, cluster_size = max(rows / 3, 30), 1
    elif "few_clusters" in awkward:
        cluster_size = round(rows / rng.integers(6, 13))
    elif "sparse_twins" in awkward:
        rows, cluster_size, level = max(rows, 300), 2, between(0.06, 0.15)
    elif law == "none" or (model == "IllnessDeath" and law != "cluster" and rng.random() < 0.5):
        cluster_size = 1
    else:
        sizes = (2, 3) if outcome == "survivors" else (2, 3, 5, 10, 20)
        cluster_size = int(rng.choice([size for size in sizes if rows / size >= 20]))

    baseline = str(rng.choice(BASELINES.get(hazard, (hazard,))))
    shape = between(*SHAPES[baseline])
    variance = between(2, 4) if "large_variance" in awkward else between(0.2, 1)
    # The log-logistic and lognormal hazards hold at a mean of the covariates that moves with the events. Only without
    # effects is the model true wherever that falls.
    effect = 0.0 if hazard in ("loglogistic", "lognormal") else between(0.5, 1.3)
    return Design(
        seed=seed,
        model=model,
        outcome=outcome,
        hazard=hazard,
        law=law,
        weights=weights,
        terms=terms,
        awkward=awkward,
        clusters=round(rows / cluster_size),
        cluster_size=cluster_size,
        treated_by_cluster=bool(rng.random() < 0.5) and "slope" not in terms,
        baseline=baseline,
        # A hazard that is infinite at 0 would make bursts of very short gaps.
        shape=max(shape, 1.0) if outcome == "gaps" and baseline == "weibull" else shape,
        level=level,
        horizon=float(rng.choice([1, 12, 365])),
        variance=0.0 if "no_variance" in awkward else variance,
        power=between(0.3, 1.2) if model == "JointFrailty" else 1.0,
        effect=effect,
        weight_scale=float(rng.choice([0.01, 1, 10, 1000])) if weights == "sampling" else 1.0,
        recipe=bool(rng.random() < 0.5) and model == "Model" and hazard in ("cox", "anova") and law in _RECIPE_LAWS,
    )
