"""Firedrake Functions and UFL expressions as profiles, and the solution as Functions."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import as_vector, conditional, cos, dx, exp, grad, inner, sin
from mpi4py import MPI
from scipy.constants import e, m_e
from support import DENSITY, ELECTRONS, ROOT, TAU, assert_same_columns, electrons, run, world

import femom

pytestmark = pytest.mark.two_ranks
q, m = ELECTRONS.values()


def bent(mesh):
    x, y = fd.SpatialCoordinate(mesh)
    return fd.Mesh(fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2)).interpolate(as_vector([x, y + x**2 / 4e-2])))


MESHES = {
    "triangles": lambda: fd.RectangleMesh(5, 4, 0.03, 0.02),
    "intervals": lambda: fd.IntervalMesh(7, 0.01, 0.03),
    "quadrilaterals": lambda: fd.RectangleMesh(5, 4, 0.03, 0.02, quadrilateral=True),
    "tetrahedra": lambda: fd.BoxMesh(2, 3, 2, 0.03, 0.02, 0.02),
    "periodic": lambda: fd.PeriodicRectangleMesh(5, 4, 0.03, 0.02),
    "curved": lambda: bent(fd.RectangleMesh(5, 4, 0.03, 0.02)),
    "femom's": lambda: femom.load_mesh(ROOT / "meshes" / "disc.geo", scale=0.03),
}


def on(mesh):
    return getattr(mesh, "unscaled", mesh)


def distance(function, expected):
    difference = function - expected
    return np.sqrt(fd.assemble(inner(difference, difference) * dx) / fd.assemble(inner(function, function) * dx))


@pytest.mark.two_ranks(every=True)
@pytest.mark.parametrize("kind", MESHES)
def test_a_function_comes_back_as_it_went_in(kind):
    """Random values in every cell show any mix-up of cells, ranks or vertices."""
    mesh = MESHES[kind]()
    density = fd.Function(fd.FunctionSpace(on(mesh), "DG", 2))
    density.dat.data[:] = np.random.default_rng(world().rank).uniform(1e15, 1.2e15, density.dat.data.shape)
    velocity = fd.Function(fd.VectorFunctionSpace(on(mesh), "CG", 2, dim=3))
    velocity.dat.data[:] = np.random.default_rng(5 + world().rank).normal(0, 1e4, velocity.dat.data.shape)
    fluid = femom.Fluid("e", charge=-e, mass=m_e, density=density, velocity=velocity, limiter=False)
    simulation = femom.Simulation(mesh, [fluid], femom.Prescribed(B=velocity / 1e4), order=2, units="si")
    given = density.copy(deepcopy=True)
    density.assign(0)  # the simulation has its own copy by now
    for name, expected in (("e.density", given), ("e.v", velocity), ("e.v_y", velocity[1]), ("B", velocity / 1e4)):
        function = simulation.function(name)
        assert function.function_space().mesh() is on(mesh) and distance(function, expected) < 1e-12
    assert simulation.function("E").ufl_shape == (3,)


@pytest.mark.parametrize("kind", ["triangles", "tetrahedra"])
def test_fields_come_in_and_go_out_in_the_users_units_and_coordinates(kind):
    mesh = MESHES[kind]()
    x, y, *_ = fd.SpatialCoordinate(mesh)
    flux = fd.Function(fd.FunctionSpace(mesh, "CG", 3)).interpolate(x * x * y)
    magnetic = as_vector([flux.dx(1), -flux.dx(0), 1e-3])
    swirl = fd.Function(fd.FunctionSpace(mesh, "N1curl", 1)).interpolate(as_vector([-y, x, 0][: len(grad(x))]) * 1e5)
    walls = {"default": femom.Boundary(fields="absorbing")}
    simulation = femom.Simulation(mesh, [], femom.Maxwell(E=swirl, B=magnetic), boundaries=walls, order=3, units="si")
    assert distance(simulation.function("B"), as_vector([x * x, -2 * x * y, 1e-3])) < 1e-10
    assert distance(simulation.function("E"), as_vector([-y, x, 0]) * 1e5) < 1e-10
    again = femom.Maxwell(E=simulation.function("E"), B=simulation.function("B"))
    restarted = femom.Simulation(mesh, [], again, boundaries=walls, order=3, units="si")
    assert_same_columns(run(simulation, 1e-11, 1), run(restarted, 1e-11, 1), 1e-9)


def everything(profile, comm, fields=femom.Maxwell):
    """A run with every kind of input. `profile` turns a function of the coordinates into what is given."""
    mesh = fd.RectangleMesh(4, 3, 3.0, 2.0, comm=comm)
    bump, ramp = (profile(mesh, f) for f in (lambda x, y: 1 + x * (3 - x) * y / 20, lambda x, y: 0.1 + x * y / 50))
    external = {"external_E": [0, ramp], "external_B": [0, 0, bump]}
    if fields is femom.Maxwell:
        fields, wall = (
            fields(E=[0, 0, ramp], B=[0, 0, bump], antennas=[femom.Antenna("a", [ramp])], **external),
            {"incoming": [0, ramp]},
        )
    else:
        fields, wall = fields(**external), {"potential": ramp}
    species = [
        femom.Fluid("e", degree=3, closure="warm", density=bump, velocity=[ramp], thermal_speed=ramp, **ELECTRONS),
        femom.Fluid("i", degree=1, charge=1, mass=9, density=bump, moments={"x": ramp}),
    ]
    boundaries = {
        1: femom.Boundary(species="inflow", inflow={"e": {"density": bump, "velocity": [bump]}}, **wall),
        2: femom.Boundary(species="open"),
    }
    simulation = femom.Simulation(mesh, species, fields, boundaries=boundaries, order=3, monitor=False)
    return run(simulation, 0.1, 2, probes={"a": [0.2, 0.7]})


def as_formula(mesh, f):
    return lambda x: f(x[0], x[1])


def as_function(mesh, f):
    return fd.Function(fd.FunctionSpace(mesh, "CG", 3)).interpolate(f(*fd.SpatialCoordinate(mesh)))


def as_numbers(mesh, f):
    return lambda x: f(*np.asarray(x[:2], dtype=float))


@pytest.mark.parametrize(
    "profile, fields",
    [(as_function, femom.Maxwell), (as_function, femom.Electrostatic), (as_numbers, femom.Maxwell)],
    ids=["functions", "electrostatic", "numbers"],
)
def test_every_input_may_be_data(profile, fields):
    assert_same_columns(everything(as_formula, MPI.COMM_SELF, fields), everything(profile, world(), fields), 1e-7)


def test_a_ufl_expression_equals_its_formula():
    mesh = fd.RectangleMesh(4, 3, 3.0, 2.0)
    position = fd.SpatialCoordinate(mesh)
    x, y = position
    density = conditional(fd.And(x > 0.75, y <= 5), 2, 1) * exp(-inner(position, position) / 9) * fd.Constant(DENSITY)
    runs = [
        run(femom.Simulation(mesh, [femom.Fluid("e", **keys, **ELECTRONS)], femom.Prescribed(), order=2), 0.1, 1)
        for keys in (
            {"density": density, "velocity": 0.1 * grad(sin(x) * cos(y))},
            {
                "density": f"where(x > 0.75, 2, 1)*exp(-(x^2 + y^2)/9)*{DENSITY}",
                "velocity": ["0.1*cos(x)*cos(y)", "-0.1*sin(x)*sin(y)"],
            },
        )
    ]
    assert_same_columns(*runs, 1e-13)


def test_particles_load_from_functions_and_move_in_them():
    """In linear fields the kernel's smoothing changes nothing, so formulas give the same run."""

    def cloud(profile, comm):
        mesh = fd.RectangleMesh(8, 8, TAU, TAU, comm=comm)
        blob = profile(mesh, lambda x, y: 1 + x * y / 40)
        fields = femom.Prescribed(
            E=[0, profile(mesh, lambda x, y: 0.02 * x)], B=[0, 0, profile(mesh, lambda x, y: 1 + y / 9)]
        )
        arrays = {"position": [[3.0, 3.2], [3.3, 3.0]], "momentum": [[0.3, 0.1], [0, 0.2]]}
        species = [
            femom.Particles("p", degree=1, arrays=arrays, kernel_width=0.3, **ELECTRONS),
            femom.Particles("g", count=300, charge=0, mass=2, density=blob, velocity=[blob]),
        ]
        walls = {1: femom.Boundary(species={"g": "inflow"})}
        return run(femom.Simulation(mesh, species, fields, boundaries=walls, order=4, step=0.05), 1.0, 2)

    expected, found = cloud(as_formula, MPI.COMM_SELF), cloud(as_function, world())
    assert_same_columns(expected, found, 1e-6)
    assert found["energy_in.external.p"] == pytest.approx(expected["energy_in.external.p"], rel=1e-4)


def test_a_zero_component_of_a_function_needs_no_momentum_component():
    mesh = fd.PeriodicIntervalMesh(6, TAU)
    field = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1, dim=3)).interpolate(as_vector([0, 1, 0]))
    assert femom.Simulation(mesh, [electrons()], femom.Maxwell(E=field), momentum_dimensions=2).unknowns
    with pytest.raises(femom.InputError, match="y component of E needs more than 1"):
        femom.Simulation(mesh, [electrons()], femom.Maxwell(E=field), momentum_dimensions=1)


def test_a_change_that_the_run_cannot_follow_is_reported(recwarn):
    mesh, strength = fd.PeriodicIntervalMesh(6, TAU), fd.Constant(1.0)
    initial = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(1)
    fluid = femom.Fluid("e", density=initial, **ELECTRONS)
    simulation = femom.Simulation(mesh, [fluid], femom.Prescribed(B=[0, 0, strength]), order=2)
    run(simulation, 0.1, 2, callbacks=[lambda running: (initial.assign(2), strength.assign(2))])
    messages = [str(each.message) for each in recwarn if each.category is femom.FemomWarning]
    assert len(messages) == (world().rank == 0) and all("fields.B[2] has changed" in each for each in messages)


def test_bad_functions_get_one_message():
    mesh, other = fd.UnitSquareMesh(3, 3), fd.UnitSquareMesh(3, 3)
    scalars, vectors = fd.FunctionSpace(mesh, "CG", 1), fd.VectorFunctionSpace(mesh, "CG", 1)
    foreign = fd.Function(fd.FunctionSpace(other, "CG", 1))
    for keys, words in (
        ({"density": foreign}, "species.e.density is on another mesh.*interpolate"),
        ({"velocity": [0, fd.Function(scalars) * foreign]}, r"velocity\[1\] is on another mesh"),
        ({"density": fd.SpatialCoordinate(other)[0]}, "another mesh"),
        ({"density": fd.Function(vectors)}, r"must be a scalar.*shape \(2,\)"),
        ({"velocity": fd.Function(scalars)}, "must be a vector"),
        ({"density": fd.TestFunction(scalars)}, "Argument"),
        ({"density": fd.Function(scalars).assign(-1)}, "cannot be negative"),
    ):
        with pytest.raises(femom.InputError, match=words):
            femom.Simulation(mesh, [femom.Fluid("e", **keys, **ELECTRONS)])
    with pytest.raises(femom.InputError, match="no quantity 'e.densty'. Did you mean 'e.density'"):
        femom.Simulation(mesh, [electrons()]).function("e.densty")
