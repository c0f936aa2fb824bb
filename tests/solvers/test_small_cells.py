"""Light in a few small cells, with and without `implicit_small_cells`."""

import firedrake
import numpy as np
import pytest
from support import assert_invariants, drift, electrons, run, slope, warned, world

import femom


def graded(cells, dimension, length=np.pi):
    """A box in which one more layer of cells, across each axis, is 16 times thinner than the others."""
    counts = [cells + 1] * dimension
    mesh = [firedrake.UnitIntervalMesh, firedrake.UnitSquareMesh, firedrake.UnitCubeMesh][dimension - 1](*counts)
    widths = np.insert(np.ones(cells), cells // 3, 1 / 16)
    points = mesh.coordinates.dat.data_with_halos
    points[:] = np.interp(points, np.linspace(0, 1, cells + 2), length * np.cumsum([0, *widths]) / widths.sum())
    return mesh


def cavity(cells, dimension, order, **settings):
    """A mode in plasma. Returns the simulation, the mode's shape and its frequency."""
    shape = "*".join(["sin(x)", "sin(y)"][:dimension])
    fields = femom.Maxwell(E=[0, 0, f"1e-7*{shape}"])
    simulation = femom.Simulation(graded(cells, dimension), [electrons()], fields, order=order, **settings)
    return simulation, lambda points: 1e-7 * np.sin(points[:, :2]).prod(axis=1), np.sqrt(1 + min(dimension, 2))


def stable_step(simulation):
    return simulation._study.integrator.limits().stable


@pytest.mark.two_ranks
@pytest.mark.parametrize("dimension", [2, 1, pytest.param(3, marks=pytest.mark.long)])
def test_the_step_is_that_of_the_usual_cells(dimension):
    plain, implicit = (cavity(4, dimension, 2, implicit_small_cells=each)[0] for each in (False, True))
    uniform = femom.Simulation(femom.box_mesh([np.pi] * dimension, [4] * dimension), [electrons()], order=2)
    assert stable_step(implicit) > 0.5 * stable_step(uniform) > 3 * stable_step(plain)
    assert "implicit_small_cells" in plain.describe() and "implicit_small_cells" not in implicit.describe()


@pytest.mark.two_ranks
@pytest.mark.parametrize("dimension", [1, pytest.param(2, marks=pytest.mark.long)])
def test_the_order_is_kept(dimension):
    points, sizes, errors = np.random.default_rng(0).uniform(0, np.pi, (400, dimension)), np.array([6, 12, 24]), []
    for cells in sizes:
        simulation, shape, frequency = cavity(cells, dimension, 3, implicit_small_cells=True)
        run(simulation, 2, rows=1)
        errors.append(np.linalg.norm(simulation.evaluate("Ez", points) - shape(points) * np.cos(2 * frequency)))
    assert slope(1 / sizes, errors) > 3.6


@pytest.mark.two_ranks
def test_a_nonlinear_flow_keeps_its_invariants_and_its_course(shared_path):
    def flow(**settings):
        velocity = ["0.01*sin(x)*cos(y)", "0.02*sin(2*y)", "0.03*sin(x)*sin(y)"]
        species = electrons(velocity=velocity, closure="five-moment", thermal_speed=0.02)
        fields = femom.Maxwell(B=[0, 0, "0.1*cos(x)*cos(y)"])
        return femom.Simulation(graded(6, 2), [species], fields, order=3, **settings)

    options = {"every": 0.5, "probes": {"a": [1.05, 1.05]}, "progress": False}
    flow(implicit_small_cells=True).run(1, shared_path / "run", **options)
    results = flow(implicit_small_cells=True).run(2, shared_path / "run", resume=True, **options)
    assert_invariants(results)
    assert drift(results["energy"]) < 1e-5
    assert abs(results["a.Bz"] - flow().run(2, **options)["a.Bz"]).max() < 1e-2 * 0.1


def test_waves_that_only_small_cells_resolve_get_a_warning():
    mesh = firedrake.UnitIntervalMesh(24, comm=world())
    points = mesh.coordinates.dat.data_with_halos
    points[:] = np.interp(points, [0, 2 / 3, 1], [0, 8, 9])
    fields = femom.Maxwell(E=[0, 0, "sin(4*pi*x)*(x > 8)"])
    with pytest.warns(femom.FemomWarning, match="has slowed waves that only the small cells resolve"):
        run(femom.Simulation(mesh, [], fields, order=3, implicit_small_cells=True), 0.1, rows=1)


def test_where_it_cannot_act_it_says_so():
    with warned("implicit_small_cells has no effect"):
        cavity(3, 1, 2, implicit_small_cells=True, scheme="imex")
