"""Profiles from Python functions that need real numbers."""

import math

import numpy as np
import pytest
from scipy import interpolate
from support import ELECTRONS, run

import femom

pytestmark = pytest.mark.two_ranks
XS, YS = np.linspace(0, 3, 7), np.linspace(0, 2, 5)
GRID = 1 + XS[:, None] * YS
SCATTERED = np.array([(x, y) for x in XS for y in YS])
POINTS = np.array([[0.3, 0.4], [1.7, 1.1], [2.9, 1.9]])
x, y = POINTS.T


def gas(**keys):
    fluid = femom.Fluid("g", **{**ELECTRONS, "limiter": False, **keys})
    return femom.Simulation(femom.box_mesh([3.0, 2.0], [6, 4]), [fluid], femom.Prescribed(), order=2)


@pytest.mark.parametrize(
    "density, expected",
    [
        (lambda x: np.interp(x[0], [0, 1.5, 3], [1, 4, 1]), 4 - 2 * abs(x - 1.5)),
        (lambda x: np.where(x[0] < 1.5, 2.0, x[1]), np.where(x < 1.5, 2, y)),
        (lambda x: 2.0 if x[0] < 1.5 else math.pow(x[1], 2), np.where(x < 1.5, 2, y**2)),
        (lambda x: float(np.linalg.norm(x)) ** 2, x**2 + y**2),
        (lambda x: np.clip(np.sum(x**2), 0, 99), x**2 + y**2),
        (interpolate.CubicSpline(XS, XS**2), x**2),
        (interpolate.interp1d(XS, 1 + XS), 1 + x),
        (interpolate.RegularGridInterpolator((XS, YS), GRID), 1 + x * y),
        (lambda x: interpolate.RegularGridInterpolator((XS, YS), GRID)((x[0], x[1])), 1 + x * y),
        (interpolate.RectBivariateSpline(XS, YS, GRID), 1 + x * y),
        (interpolate.LinearNDInterpolator(SCATTERED, SCATTERED @ [1, 2]), x + 2 * y),
        (interpolate.RBFInterpolator(SCATTERED, SCATTERED @ [1, 2]), x + 2 * y),
    ],
    ids=range(12),
)
def test_a_density_from_numbers(density, expected):
    assert gas(density=density).evaluate("g.density", POINTS) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    "velocity",
    [
        lambda x: [np.interp(x[0], XS, XS), 0, np.interp(x[1], YS, 2 * YS)],
        [interpolate.CubicSpline(XS, XS), 0, lambda x: math.fabs(2 * x[1])],
        lambda x: np.array([float(x[0]), 0, 2 * x[1]]),
        interpolate.RegularGridInterpolator((XS, YS), (SCATTERED @ [[1, 0, 0], [0, 0, 2]]).reshape(7, 5, 3)),
    ],
    ids=range(4),
)
def test_a_vector_from_numbers(velocity):
    simulation = gas(velocity=velocity)
    found = np.array([simulation.evaluate(f"g.v_{axis}", POINTS) for axis in "xyz"])
    assert found == pytest.approx(np.array([x, 0 * x, 2 * y]), abs=1e-12)


def test_a_field_from_numbers_may_depend_on_time():
    fields = femom.Prescribed(E=lambda x, t: [np.interp(t, [0, 1], [0, 0.1])])
    simulation = femom.Simulation(femom.box_mesh([3.0], [6], periodic=True), [femom.Fluid("g", **ELECTRONS)], fields)
    results = run(simulation, 1.0, 4, probes={"a": [1.0]})
    assert results["a.g.v_x"] == pytest.approx(-2 / 3 * 0.05 * results["time"] ** 2, abs=1e-12)


@pytest.mark.parametrize(
    "keys, words",
    [
        ({"density": interpolate.interp1d([0, 2], [1, 1])}, r"density: the function gave no number at x = \(2.*range"),
        ({"density": lambda x: np.interp(x[0], XS, XS) + missing}, "NameError"),  # noqa: F821
        ({"density": lambda x: [float(x[0]), 1.0]}, "gave no number"),
        ({"velocity": lambda x: math.sin(x[0])}, "expected a list"),
        ({"velocity": lambda x: x[5]}, "failed on symbols, on arrays and on numbers"),
    ],
)
def test_a_function_that_fails_gets_one_message(keys, words):
    with pytest.raises(femom.InputError, match=words):
        gas(**keys)
