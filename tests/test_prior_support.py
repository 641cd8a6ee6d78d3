"""PyMC's distributions as priors."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import SHORT

import frailtyzoo as fz
from frailtyzoo._prior_support import support_of
from frailtyzoo.samplers._density import central_point

pytestmark = pytest.mark.usefixtures("lenient")
FORMULA = "Surv(futime, status) ~ trt + (1 | id)"


@pytest.mark.parametrize(
    ("prior", "ends"),
    [
        (lambda: pm.Truncated.dist(pm.Exponential.dist(10), upper=3), (0, 3)),
        (lambda: pm.Truncated.dist(pm.Gamma.dist(2, 1), lower=-1, upper=0.3), (0, 0.3)),
        (lambda: pm.Mixture.dist([0.5, 0.5], [pm.Gamma.dist(2, 1), pm.Uniform.dist(0, 3)]), (0, np.inf)),
        (lambda: pm.Wald.dist(1, 1, alpha=2), (2, np.inf)),
        (lambda: pm.Beta.dist(0.01, 0.01), (0, 1)),
        (lambda: pm.InverseGamma.dist(0.001, 0.001), (0, np.inf)),
        (lambda: pm.HalfFlat.dist(), (0, np.inf)),
        (lambda: pm.Gumbel.dist(1000, 1), (-np.inf, np.inf)),
    ],
)
def test_the_support_is_that_of_the_density(prior, ends):
    support = support_of(prior())
    assert (support.low, support.high) == pytest.approx(ends)


@pytest.mark.parametrize(
    ("name", "prior", "message"),
    [
        ("frailty_var", lambda: pm.Normal.dist(0, 1), "lies between 0 and inf.*pm.Truncated"),
        ("frailty_var", lambda: pm.Flat.dist(), "lies between 0 and inf"),
        ("weibull_shape", lambda: pm.Uniform.dist(-1, 3), "reaches from -1 to 3"),
        ("trt", lambda: pt.exp(pm.Normal.dist()), "without arithmetic"),
        ("trt", lambda: pm.Poisson.dist(3), "continuous"),
        ("trt", lambda: pm.Censored.dist(pm.Normal.dist(), lower=0, upper=None), "continuous"),
        ("trt", lambda: pm.Normal.dist(0, -1), "no density"),
        ("trt", lambda: pm.Normal.dist(pm.Normal.dist(), 1), "random"),
    ],
)
def test_an_unusable_prior_is_refused_with_the_model(eyes, name, prior, message):
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        fz.Model(FORMULA, eyes, "weibull", priors={name: prior()})


def test_a_far_tail_outside_the_range_is_cut_off(eyes):
    model = fz.Model(FORMULA, eyes, "weibull", priors={"frailty_var": pm.Normal.dist(1, 0.4)})
    assert "Truncated" in model.priors.loc["frailty_var[id]", "prior"]


def test_a_flat_prior_is_sampled_and_refused_where_it_must_be_drawn_from(eyes):
    model = fz.Model(FORMULA, eyes, "weibull", priors={"frailty_var": pm.HalfFlat.dist()})
    fit = model.sample(**SHORT)
    assert 0.6 < fit.summary().loc["frailty_var[id]", "estimate"] < 1.6
    with pytest.raises(ValueError, match="no proper prior"):
        fit.plot_prior_posterior()
    with pytest.raises(ValueError, match=r"cannot draw from the prior of frailty_var\[id\]"):
        model.sample_prior()
    with pytest.raises(ValueError, match="cannot draw from the prior of hazard_rate"):
        fz.Model(FORMULA, eyes, fz.Hazard(lambda t, rate: rate * t, rate=pm.HalfFlat.dist()))


def test_a_chain_starts_within_a_prior_that_is_cut_on_one_side(eyes):
    """PyMC's own start is one below the bound, and its transform has no floor."""
    prior = pm.Truncated.dist(pm.Exponential.dist(0.1), upper=0.5)
    model = fz.Model(FORMULA, eyes, "weibull", priors={"frailty_var": prior}).pymc_model
    variance = model["frailty_var[id]"]
    start = central_point(model)[model.rvs_to_values[variance].name]
    values = model.rvs_to_transforms[variance].backward(start + np.array([-30, 0, 30]), *variance.owner.inputs)
    np.testing.assert_allclose(values.eval(mode="FAST_COMPILE"), [0, 0.25, 0.5], atol=1e-9)


@pytest.mark.slow
def test_a_hazards_parameter_keeps_to_a_truncated_prior(eyes):
    """These hazards fall, so the likelihood is highest at a negative growth."""
    growth = pm.Truncated.dist(pm.Exponential.dist(10), upper=3)
    hazard = fz.Hazard(lambda t, rate, growth: rate * (pm.math.exp(growth * t) - 1) / growth, growth=growth)
    fit = fz.Model("Surv(futime / 12, status) ~ trt", eyes, hazard).estimate(draws=50, random_seed=1)
    assert 0 <= fit.summary().loc["hazard_growth", "estimate"] < 0.1
