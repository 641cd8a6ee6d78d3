"""A tape against PyTensor's own value and gradient of the same graph."""

import pickle

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.gradient import disconnected_grad
from scipy import special

import frailtyzoo as fz
from frailtyzoo._backend._compat import python_mode
from frailtyzoo._backend._tape import Tape
from frailtyzoo.samplers._density import Layout, central_point, compile_density
from frailtyzoo.samplers._recording import NotForTape, record

MATRIX = np.arange(12.0).reshape(3, 4) / 7 - 0.5
EYES = "Surv(futime, status) ~ trt + (1 | id)"
GRAPHS = {
    "arithmetic": lambda v, m: (2 - v) * v[::-1] / (3 + v**2) - (-v) ** 8 + 1 / v + pt.reciprocal(v),
    "powers": lambda v, m: abs(v) ** 1.7 + 2.1**v + pt.exp(v) ** v + pt.sqrt(pt.sqr(v) + 1),
    "logs": lambda v, m: pt.log(abs(v)) + pt.log1p(pt.exp(v)) * pt.expm1(v) + pt.softplus(40 * v) + pt.sigmoid(v),
    "gamma": lambda v, m: pt.gammaln(pt.exp(4 * v)),
    "choices": lambda v, m: pt.maximum(v, 0.1) * pt.minimum(v, m[0]) + pt.clip(v, -0.5, m[1] ** 2),
    "logic": lambda v, m: v * (((v > 0) & ~(m[0] >= 0)) | pt.neq(v, v[0])) + pt.all(m <= 9) * v**2 * pt.eq(v, v[1]),
    "indices": lambda v, m: m[[2, 0, 2]][:, 1:] * pt.concatenate([v[:2], pt.stack([m[1, 1]])]),
    "shapes": lambda v, m: pt.repeat(m.T.reshape((2, 6)), 2, axis=0) * pt.ones_like(v)[:, None] * v.shape[0],
    "sums": lambda v, m: pt.sum(m * MATRIX, axis=1) * pt.sum(m) + pt.sum(m[:, None] * m, axis=(0, 2)),
    "totals": lambda v, m: pt.sum(3 * (m - v[0] + 1) - 2 * (v - 0.5) + m**2) * (m - v[0] + 1) + pt.sum(m[0] + 0 * m),
    "products": lambda v, m: pt.dot(m, m.T) * pt.dot(MATRIX, v) + pt.dot(v, v) * pt.dot(m[:, 0], m)[:3],
    "held": lambda v, m: disconnected_grad(v**2) * v,
    "look-up": lambda v, m: v * pt.as_tensor_variable(MATRIX[0])[pt.sum(v < 0)] + v[-1 - pt.sum(v < 0)],
    "rank": lambda v, m: v * pt.searchsorted(np.linspace(-1, 1, 9), disconnected_grad(pt.clip(v, -0.5, 7))),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_each_operation(name):
    v = pt.dvector()
    m = pt.dmatrix()
    graph = GRAPHS[name](v, m)
    total = pt.sum(graph * pt.sqrt(1 + graph**2))
    gradients = pt.grad(total, [v, m], disconnected_inputs="ignore")
    twin = pytensor.function([v, m], [total, *gradients], mode=python_mode(), on_unused_input="ignore")
    x = np.append([0.8, -0.9, 0.3, -0.2], np.random.default_rng(1).normal(size=12))
    value, *expected = twin(x[:4], x[4:].reshape(3, 4))
    found, gradient = record({v: (4,), m: (3, 4)}, {}, [total])(x)
    assert found == pytest.approx(value, rel=1e-12)
    np.testing.assert_allclose(gradient, np.append(*expected), rtol=1e-9, atol=1e-12)


def test_a_branch_not_taken_may_be_nan():
    v = pt.dvector()
    value, gradient = record({v: (2,)}, {}, [pt.switch(v > 0, pt.sqrt(v), v).sum()])(np.array([4.0, -1.0]))
    assert (value, *gradient) == (1.0, 0.25, 1.0)


@pytest.mark.parametrize("logit", [-60.0, 60.0])
def test_a_share_keeps_its_density_far_in_the_tails(logit):
    """There the share itself rounds to 0 or 1."""
    with pm.Model(check_bounds=False) as model:
        pm.Beta("share", 0.2, 0.1)
    density = compile_density(model.logp(), Layout(model, model.value_vars, central_point(model)))
    value, gradient = density(np.array([logit]))
    slope = 0.2 if logit < 0 else -0.1
    assert value == pytest.approx(slope * logit - special.betaln(0.2, 0.1))
    assert gradient[0] == pytest.approx(slope)


def test_other_inputs_and_shared_variables_are_read_at_each_run():
    v = pt.dscalar()
    other = pt.lvector()
    shared = pytensor.shared(np.ones(2), shape=(2,))
    tape = record({v: ()}, {other: (2,)}, [pt.sum(v * other * shared)])
    shared.set_value(np.array([10.0, 100.0]))
    assert tape(np.array([2.0]), np.array([1, 3])) == (620.0, [310.0])
    with pytest.raises(NotForTape):
        record({v: ()}, {}, [v * pytensor.shared(np.ones(2)).sum()])


def test_a_parameter_out_of_range_has_no_density():
    with pm.Model() as model:
        pm.Normal("y", 0, pm.Normal("sigma", 1, 1), observed=[0.5])
    density = compile_density(model.logp(), Layout(model, model.value_vars, central_point(model)))
    assert isinstance(density, Tape)
    assert density(np.array([1.0]))[0] == pytest.approx(-np.log(2 * np.pi) - 0.125)
    assert density(np.array([-1.0]))[0] == -np.inf


PRIORS = {
    "trt": fz.priors.StudentT(4),
    "frailty_var": fz.priors.InverseGamma(2, 1),
    "hazard_level": fz.priors.Uniform(-5, 5),
    "hazard_smoothing_var": fz.priors.OnSD(fz.priors.HalfCauchy()),
}
MODELS = {
    "default": lambda table: fz.SplineFrailty(EYES, table("retinopathy")),
    "priors": lambda table: fz.Model(EYES, table("retinopathy"), fz.Spline(4, parametric="weibull"), priors=PRIORS),
    "free knots": lambda table: fz.SplineFrailty(EYES, table("retinopathy"), hazard="adaptive", frailty="adaptive"),
    "slopes": lambda table: fz.AdditiveFrailty("Surv(t, e) ~ s(x1) + (1 + w | g)", table("additive_sim")),
    "paired": lambda table: fz.BivariateFrailty(
        "Surv(start, stop, event) ~ trt + (1 | inst/id)", table("rhdnase_spells")[:300], process="type"
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_models_are_on_a_tape_that_gives_pymcs_density(table, lenient, name):
    model = MODELS[name](table)
    layout, density, x = model._posterior.compiled
    assert isinstance(density, Tape)
    rng = np.random.default_rng(0)
    movable = np.ones(len(x))
    for spline in {"hazard", "frailty"} & set(layout.slices):
        movable[layout.slices[spline]][:37] = 0.0
    x = x + 0.3 * rng.normal(size=len(x)) * movable
    twin = model.pymc_model.compile_logp(mode=python_mode())
    value, gradient = pickle.loads(pickle.dumps(density))(x)
    assert value == pytest.approx(twin(layout.unflatten(x)), rel=1e-12)
    assert density.values(x)[0] == pytest.approx(value, rel=1e-14)
    for step in 1e-5 * rng.normal(size=(3, len(x))) * movable:
        change = twin(layout.unflatten(x + step)) - twin(layout.unflatten(x - step))
        assert gradient @ step == pytest.approx(change / 2, rel=1e-4)
