import numpy as np
import pytest
from scipy import integrate
from scipy.interpolate import make_smoothing_spline

from frailtyzoo.terms.bases._anova import TIME, anova_basis, cubic_marginal, factor_marginal, linear_marginal
from frailtyzoo.terms.bases._breaks import equal_breaks, quantile_breaks, with_events
from frailtyzoo.terms.bases._bspline import penalty_matrix, scipy_basis
from frailtyzoo.terms.bases._natural import natural_spline


def test_natural_spline_in_mixed_form_is_the_smoothing_spline():
    rng = np.random.default_rng(0)
    x, y = np.r_[0, np.sort(rng.random(18)), 1], rng.normal(size=20)
    spline = natural_spline("x", x, rng.uniform(0.5, 2, 20), None)
    design, grid = np.column_stack([np.ones(20), spline.design(x)]), np.linspace(0, 1, 50)
    fitted = np.linalg.solve(design.T @ design + 1e-3 * np.diag([0, 0] + [1] * 18), design.T @ y)
    np.testing.assert_allclose(
        fitted[0] + spline.design(grid) @ fitted[1:], make_smoothing_spline(x, y, lam=1e-3)(grid), atol=1e-8
    )


def test_natural_spline_has_reduced_rank_and_runs_on_as_a_line():
    x = np.random.default_rng(0).normal(size=500)
    spline = natural_spline("x", x, np.ones(500), None)
    assert spline.size == 29
    np.testing.assert_allclose(spline.design(x).mean(axis=0), 0, atol=1e-9)
    np.testing.assert_allclose(
        np.diff(spline.design(x.max() + np.array([-1e-9, 1, 2 + 1e-9])), 2, axis=0), 0, atol=1e-8
    )


def test_derivative_penalty_is_the_integral():
    breaks, weights = np.array([0, 0.2, 0.7, 1.0]), np.random.default_rng(0).normal(size=6)
    expected = integrate.quad(lambda t: (scipy_basis(breaks, 4)(t, nu=2) @ weights) ** 2, 0, 1, points=breaks[1:-1])[0]
    assert weights @ penalty_matrix(breaks, 4, "derivative") @ weights == pytest.approx(expected)


def test_cubic_marginals_functions_have_equal_and_orthogonal_roughness():
    marginal = cubic_marginal(np.array([0.1, 0.2, 0.5, 0.6, 0.9]), 0.0, 1.0, 5)
    grid = np.linspace(0, 1, 4001)
    bends = np.diff(marginal.functions(grid)[:, 2:], 2, axis=0) / grid[1] ** 2
    roughness = bends.T @ bends * grid[1]
    np.testing.assert_allclose(roughness / roughness[0, 0], np.eye(5), atol=3e-3)


@pytest.mark.parametrize("end", [0.0, 1.0])
def test_cubic_marginal_leaves_its_domain_smoothly(end):
    values = cubic_marginal(np.array([0.1, 0.3, 0.4, 0.8]), 0.0, 1.0, 4).functions(end + np.array([-1e-5, 0, 1e-5]))
    np.testing.assert_allclose(*(np.diff(values, axis=0) / 1e-5), atol=2e-3)


def test_ordinal_marginal_penalises_neighbours_differences():
    steps = np.diff(factor_marginal(5, ordinal=True).weights, axis=0)
    np.testing.assert_allclose(steps.T @ steps / (steps[:, 0] @ steps[:, 0]), np.eye(4), atol=1e-12)


def test_every_term_meets_its_side_conditions():
    nodes, weights = np.polynomial.legendre.leggauss(200)
    rules = {
        TIME: (4 * (nodes + 1), weights),
        "x": (3 + nodes, weights),
        "nominal": (np.arange(3.0), np.ones(3)),
        "ordinal": (np.arange(4.0), np.ones(4)),
        "line": (np.array([1.0, 3.0]), np.ones(2)),
    }
    marginals = {
        TIME: cubic_marginal(np.geomspace(0.1, 8, 9), 0.0, 8.0, 9),
        "x": cubic_marginal(np.linspace(2, 4, 7), 2.0, 4.0, 7),
        "nominal": factor_marginal(3),
        "ordinal": factor_marginal(4, ordinal=True),
        "line": linear_marginal(2.0, 1.0),
    }
    terms = (
        [(label,) for label in rules]
        + [(TIME, label) for label in list(rules)[1:]]
        + [(TIME, "x", "nominal"), ("nominal", "ordinal")]
    )
    basis = anova_basis(marginals, terms, 30)
    assert sum(basis.of_term(term).sum() for term in terms) == basis.size - 1
    for term in terms:
        for label in term:
            places, masses = rules[label]
            values = {other: np.full(len(places), rules[other][0][1]) for other in term} | {label: places}
            design = basis.design(values, len(places), basis.of_term(term))
            assert np.abs(masses @ design).max() < 1e-6 * np.abs(design).max()


@pytest.mark.parametrize(
    "place",
    [quantile_breaks, equal_breaks, lambda times, count, end: with_events(np.linspace(0, end, count), times, end)],
)
@pytest.mark.parametrize("seed", range(5))
def test_each_piece_holds_an_event(place, seed):
    rng = np.random.default_rng(seed)
    times = np.sort(np.round(rng.exponential(size=60), 1) + 0.1)
    breaks = place(times, int(rng.integers(2, 60)), 20.0)
    assert (breaks[0], breaks[-1]) == (0, 20)
    assert (np.diff(np.searchsorted(times, breaks, side="right")) > 0).all()


def test_equal_breaks_are_equal_where_events_allow():
    np.testing.assert_allclose(equal_breaks(np.linspace(0.01, 8, 300), 4, 9.0), [0, 2, 4, 6, 9])
