"""The flux into an absorbing wall, against quadrature over the outgoing half of the momenta."""

import numpy as np
import pytest
from numpy.polynomial.hermite_e import hermeval

from femom.physics.closures import ExactClosure, FiveMomentClosure, WarmClosure
from femom.physics.hierarchy import Hierarchy
from femom.physics.indices import multi_indices
from femom.physics.law import vlasov
from femom.physics.walls import SPECIES_WALLS
from femom.symbolic.expression import evaluate
from femom.symbolic.variables import bind

NORMALS = [[-1.0], [0.6, -0.8], [0.0, 1.0], [-2 / 7, 3 / 7, 6 / 7]]


def absorbed(closure, state, normal, relativistic=False):
    hierarchy = Hierarchy(closure, vlasov(0, 1, lambda x, t: ([0] * 3,) * 2, relativistic), len(normal))
    values = bind(hierarchy.state, state) | bind(hierarchy.normal, normal)
    return np.array(evaluate(SPECIES_WALLS["absorb"].flux(hierarchy), values), dtype=float)


def momenta(normal, reach, count=48):
    """Points [axis, point] and weights of a rule that is split where the momentum lies along the wall."""
    x, w = np.polynomial.legendre.leggauss(count)
    rules = [(np.append(x - 1, x + 1) * reach / 2, np.tile(w, 2) * reach / 2)] + [(x * reach, w * reach)] * 2
    points, weights = (np.reshape(np.meshgrid(*each), (3, -1)) for each in zip(*rules))
    normal = np.pad(normal, (0, 3 - len(normal)))
    u = np.linalg.qr(np.column_stack([normal, np.eye(3)]))[0] @ points
    return u, weights.prod(axis=0), np.maximum(normal @ u, 0)


def gaussian(u, mean, covariance):
    offset = u - np.array(mean)[:, None]
    exponent = (offset * np.linalg.solve(covariance, offset)).sum(axis=0)
    return np.exp(-exponent / 2) / np.sqrt(np.linalg.det(2 * np.pi * covariance))


def hermite(index, xi):
    return np.prod([hermeval(each, np.eye(k + 1)[k]) for k, each in zip(index, xi)], axis=0)


@pytest.mark.parametrize("normal", NORMALS)
@pytest.mark.parametrize("degree", [2, 5])
def test_a_warm_fluid_loses_the_outgoing_half_of_its_series(normal, degree):
    widths, origin, mean = np.array([0.9, 1.1, 1.0]), np.array([0.1, 0, -0.2]), np.array([0.3, -0.4, 0.2])
    closure, (u, weights, speed) = WarmClosure(degree, widths, origin), momenta(normal, 9.5, 56)
    if degree == 2:
        g = 1.7 * gaussian(u, mean, np.array([[1.2, 0.3, 0], [0.3, 0.8, -0.2], [0, -0.2, 1]]))
    else:
        xi, terms = (u - mean[:, None]) / widths[:, None], {(0, 0, 0): 1.7, (1, 1, 0): 0.2, (3, 0, 0): 0.1}
        terms |= {(2, 1, 1): 0.03, (0, 5, 0): 0.01}
        g = gaussian(u, mean, np.diag(widths**2)) * sum(c * hermite(index, xi) for index, c in terms.items())
    tests = np.array([hermite(index, (u - origin[:, None]) / widths[:, None]) for index in closure.indices])
    assert absorbed(closure, tests @ (g * weights), normal) == pytest.approx(tests @ (g * weights * speed), abs=1e-7)


def test_high_degrees_keep_their_digits():
    closure, (x, w) = WarmClosure(48, [1.0], [0.0]), np.polynomial.legendre.leggauss(300)
    u, sizes = 10 * (x + 1), np.array(closure.typical_sizes(0.0))
    tests = np.polynomial.hermite_e.hermevander(u, 48).T / sizes[:, None]
    g = (tests[0] + tests[48]) * np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi)
    state = sizes * np.isin(range(49), (0, 48))
    assert absorbed(closure, state, [1.0]) / sizes == pytest.approx(tests @ (g * u * 10 * w), abs=1e-10)


@pytest.mark.parametrize("degree", [2, 4])
def test_a_relativistic_fluid_does_to_the_order_of_its_expansion(degree):
    normal, mean, width = [0.6, -0.8], np.array([1.6, 1.15, 0.5]), 0.05  # it moves almost along the wall
    closure, (u, weights, speed) = WarmClosure(degree, [width] * 3, mean), momenta(normal, 8 * width)
    u += (mean - 0.04 * np.array([*normal, 0]))[:, None]
    flux = (gaussian(u, mean, width**2 * np.eye(3)) * weights * speed / np.sqrt(1 + (u * u).sum(axis=0))).sum()
    assert absorbed(closure, np.eye(closure.size)[0], normal, True)[0] == pytest.approx(flux, rel=5e-4)


@pytest.mark.parametrize("normal", NORMALS)
def test_five_moments_and_the_exact_closure_lose_half_a_gaussian(normal):
    mean, (u, weights, speed) = np.array([0.3, -0.4, 0.2]), momenta(normal, 8.0)
    g = 1.7 * gaussian(u, mean, 0.8 * np.eye(3)) * weights
    tests = np.array([0 * speed + 1, *u, (u * u).sum(axis=0) / 2 + 0.8])  # with T of rotation
    assert absorbed(FiveMomentClosure(3, 1.4), tests @ g, normal) == pytest.approx(tests @ (g * speed), abs=1e-8)
    centre = mean + 0.1
    tests = np.array([np.prod((u.T - centre) ** index, axis=1) for index in multi_indices(3, 3)])
    found = absorbed(ExactClosure(3, 3), [*centre, *tests @ g], normal)
    assert found[:13] == pytest.approx([0, 0, 0, *tests[:10] @ (g * speed)], abs=1e-8)


def test_a_cold_fluid_leaves_whole_and_nothing_enters_or_comes_from_vacuum():
    assert absorbed(ExactClosure(0, 2), [0.5, -1, 3], [0.6, -0.8]) == pytest.approx([0, 0, 3.3])
    assert not absorbed(ExactClosure(0, 2), [0.5, 1, 3], [0.6, -0.8]).any()
    for closure in (
        ExactClosure(2, 2),
        FiveMomentClosure(2, 1, 0.3, 1e-8),
        *(WarmClosure(degree, [1.0, 2.0], [0.0, 0.0], vacuum=1e-8) for degree in (2, 4)),
    ):
        assert not absorbed(closure, np.zeros(closure.size), [0.6, -0.8]).any()
