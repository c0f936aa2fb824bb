"""Terms of the user's own, against closed forms, with the budgets and Gauss's law."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, as_vector, conditional, cos, curl, dS, ds, dx, grad, inner, jump, pi, sin
from mpi4py import MPI
from scipy.constants import e, epsilon_0, m_e
from support import DENSITY, ELECTRONS, TAU, assert_invariants, assert_same_columns, electrons, ring, run, torus

import femom

pytestmark = pytest.mark.two_ranks
q, m = ELECTRONS.values()


def ohm(conductivity, name="ohm"):
    return femom.Term(name, "E", lambda state, w: -conductivity * inner(state["E"], w) * dx)


def damped(times, squared_frequency, rate):
    """The solution of y'' + rate y' + ω² y = 0 with y = 1 and y' = −rate."""
    omega = np.sqrt(squared_frequency - rate**2 / 4)
    return np.exp(-rate * times / 2) * (np.cos(omega * times) - rate / 2 / omega * np.sin(omega * times))


def assert_budget_closes(results, tolerance):
    size = max(abs(values).max() for name, values in results.diagnostics.items() if name.startswith("energy_in."))
    assert abs(results["energy_residual"]).max() < tolerance * size


def test_a_conducting_plasma_cavity_rings_down_as_theory_says():
    mesh = fd.RectangleMesh(10, 5, 3.0, 1.5)
    x, y = fd.SpatialCoordinate(mesh)
    mode, times = 1e-3 * sin(pi * x / 3) * sin(pi * y / 1.5), []
    density = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(DENSITY)
    fluid = femom.Fluid("e", degree=2, density=density, **ELECTRONS)
    simulation = femom.Simulation(mesh, [fluid], femom.Maxwell(E=[0, 0, mode]), order=3, terms=[ohm(0.3)])
    results = simulation.run(
        until=4,
        diagnostics={"overlap": lambda state: state["E"][2] * mode * dx},
        callbacks=[lambda running: times.append(running.time)],
        progress=False,
    )
    expected = 4.5e-6 / 4 * damped(results["time"], 1 + 5 * np.pi**2 / 9, 0.3)
    assert abs(results["overlap"] - expected).max() < 1e-5 * expected[0]
    assert fd.assemble(simulation.function("E")[2] * mode * dx) == pytest.approx(results["overlap"][-1], rel=1e-9)
    assert times == pytest.approx(results["time"])
    assert "E/ohm" in next(line for line in simulation.describe().splitlines() if line.startswith("tuned"))
    assert_budget_closes(results, 1e-5)
    assert_invariants(results)


@pytest.mark.parametrize("scheme", ["rk4", "imex", "adaptive"])
def test_terms_are_in_the_users_units(scheme):
    """A Langmuir wave in SI, with a conductivity that leaves charge behind."""
    length, density, sigma = 0.02, 1e17, 0.02
    frequency, rate = np.sqrt(density * e**2 / (epsilon_0 * m_e)), sigma / epsilon_0
    fluid = femom.Fluid("e", charge=-e, mass=m_e, density=f"{density}*(1 + 1e-6*cos(2*pi*x/{length}))")
    simulation = femom.Simulation(ring(8, length), [fluid], order=4, units="si", terms=[ohm(rate)], scheme=scheme)
    results = run(simulation, 10 / frequency, 20, probes={"a": [0.3 * length]})
    assert results["a.Ex"] / results["a.Ex"][0] == pytest.approx(damped(results["time"], frequency**2, rate), abs=1e-4)
    assert_budget_closes(results, 1e-4)
    assert_invariants(results)


@pytest.mark.parametrize(
    "keys, fields",
    [({}, femom.Maxwell), ({"degree": 4, "closure": "warm", "thermal_speed": 0.1}, femom.Electrostatic)],
    ids=["cold", "warm"],
)
def test_drag_damps_a_langmuir_wave_at_drudes_rate(keys, fields):
    drag = femom.Term("drag", "e.v", lambda state, w: -0.4 * inner(state["e.v"], w) * dx)
    size = 1e-3 if keys else 1.0  # so long a wave does not feel the pressure
    fluid = electrons(velocity=[f"1e-6*sin({size}*x)"], **keys, **({"damping": 0} if keys else {}))
    simulation = femom.Simulation(ring(8, TAU / size), [fluid], fields(), order=4, momentum_dimensions=1, terms=[drag])
    results = run(simulation, 8.0, 16, probes={"a": [1 / size]})
    assert results["a.e.v_x"] / results["a.e.v_x"][0] == pytest.approx(damped(results["time"], 1, 0.4), abs=1e-4)
    assert not results["mass_in.drag.e"].any()
    assert_budget_closes(results, 1e-2 if keys else 1e-4)  # the warm fluid's heat is 1e10 times the loss


def test_cooling_changes_the_pressure_alone_and_is_counted():
    gas = femom.Fluid("g", degree=2, closure="warm", charge=0, mass=m, density=2, velocity=[0.3], thermal_speed=0.5)
    cooling = femom.Term("cooling", "g.S_xx", lambda state, w: -0.7 * state["g.S_xx"] * w * dx)
    simulation = femom.Simulation(ring(), [gas], femom.Prescribed(), order=2, momentum_dimensions=1, terms=[cooling])
    results = run(simulation, 2.0, probes={"a": [1.0]})
    pressure = 2 * (0.5 * m) ** 2 * np.exp(-0.7 * results["time"])
    assert results["a.g.S_xx"] == pytest.approx(pressure, rel=1e-5) and results["a.g.v_x"] == pytest.approx(0.3)
    assert results["energy_in.cooling.g"] == pytest.approx((pressure - pressure[0]) * TAU / (2 * m), rel=1e-5)


@pytest.mark.parametrize(
    "fields, periodic", [(femom.Maxwell, True), (femom.Electrostatic, False), (femom.Electrostatic, True)]
)
def test_a_source_of_charge_is_counted(fields, periodic):
    """Maxwell's equations leave the opposite charge behind, and Poisson's equation sees the new charge itself."""
    mesh = femom.box_mesh([TAU], [16], periodic=periodic)
    (x,) = fd.SpatialCoordinate(mesh.unscaled)
    feed = femom.Term("feed", "e.density", lambda state, w: 1e-4 * (1 + cos(x)) * state.time * w * dx)
    simulation = femom.Simulation(mesh, [electrons()], fields(), order=4, momentum_dimensions=1, terms=[feed])
    results = run(simulation, 2.0, probes={"a": [1.0]})
    time = results["time"]
    assert results["mass_in.feed.e"] == pytest.approx(m * 1e-4 * TAU * time**2 / 2, rel=1e-9)
    assert results["charge_in.feed"] == pytest.approx(q * 1e-4 * TAU * time**2 / 2, rel=1e-9)
    if fields is femom.Maxwell:
        assert abs(results["a.Ex"]).max() < 1e-13
    else:
        if periodic:  # Ë + E = q ∫ ∂t source dx
            assert results["a.Ex"] == pytest.approx(1e-4 * q * np.sin(1) * (1 - np.cos(time)), abs=1e-7)
        assert_budget_closes(results, 1e-3)
    assert_invariants(results)


def test_a_term_that_cannot_be_tuned_is_assembled_alone():
    """Resistivity in Faraday's law damps a light wave as a conductivity would, at the rate η k²."""
    diffusion = femom.Term("diffusion", "E", lambda state, w: -0.05 * inner(curl(state["E"]), curl(w)) * dx)
    fields = femom.Maxwell(E=[0, 0, "1e-6*sin(2*x)"])
    simulation = femom.Simulation(ring(12), [electrons()], fields, order=4, terms=[diffusion, ohm(0.1)])
    results = run(simulation, 3.0, probes={"a": [1.0]})
    assert results["a.Ez"] / results["a.Ez"][0] == pytest.approx(damped(results["time"], 5, 0.3), abs=1e-4)
    tuned, assembled = (line for line in simulation.describe().splitlines() if "E/" in line)
    assert "e/flux" in tuned and "E/ohm" in tuned and assembled.startswith("assembled by Firedrake")
    assert assembled.endswith(": E/diffusion") and results.record["case"]["kernels"] == "tuned"
    assert results["energy_in.diffusion.fields"] == pytest.approx(2 * results["energy_in.ohm.fields"], rel=1e-4)


def test_a_term_on_b_and_a_term_on_a_wall():
    """Equal losses in E and B damp a pulse without reflecting it, and a matched sheet at the end takes the rest."""
    mesh, pulse = fd.IntervalMesh(24, 4.0), "exp(-4*(x - 2)^2)"
    terms = [
        ohm(0.5, "loss"),
        femom.Term("loss", "B", lambda state, w: -0.5 * inner(state["B"], w) * dx),
        femom.Term("sheet", "Ey", lambda state, w: -state["Ey"] * w * ds(2)),
    ]
    fields, walls = femom.Maxwell(E=[0, pulse], B=[0, 0, pulse]), {2: femom.Boundary(fields="magnetic")}
    results = run(femom.Simulation(mesh, [], fields, boundaries=walls, order=4, terms=terms), 4.0, 8)
    start = results["energy"][0]
    assert (
        results["energy"][1] == pytest.approx(start * np.exp(-0.5), rel=1e-5) and results["energy"][-1] < 1e-8 * start
    )
    assert results["energy_in.sheet.fields"][-1] == pytest.approx(-start * np.exp(-2 + 1 / 32), rel=1e-4)
    assert_budget_closes(results, 1e-5)


def test_the_step_allows_for_a_stiff_term_in_a_marked_region():
    """A good conductor in the right half is a wall in the middle, but for its skin depth."""
    plain = fd.IntervalMesh(40, 2.0)
    right = fd.Function(fd.FunctionSpace(plain, "DG", 0)).interpolate(conditional(plain.coordinates[0] > 1, 1, 0))
    mesh = fd.RelabeledMesh(plain, [right], [7])
    metal = femom.Term("metal", "E", lambda state, w: -2000 * inner(state["E"], w) * dx(7))
    simulation = femom.Simulation(mesh, [], femom.Maxwell(E=[0, 0, "sin(pi*x)*(x < 1)"]), order=3, terms=[metal])
    results = run(simulation, 1.0, 4, probes={"a": [0.5], "b": [1.5]})
    assert results["a.Ez"] == pytest.approx(np.cos(np.pi * results["time"]), abs=0.05)
    assert abs(results["b.Ez"]).max() < 1e-6 and 2000 / 2.6 < results.record["steps"] < 2000


def test_the_step_follows_a_term_that_changes_in_time():
    push = femom.Term("push", "g.v_x", lambda state, w: cos(40 * state.time) * 1e-3 * w * dx)
    gas = femom.Fluid("g", charge=0, mass=m)
    results = run(femom.Simulation(ring(), [gas], femom.Prescribed(), order=2, terms=[push]), 1.0, 2, probes={"a": [1]})
    assert results["a.g.v_x"] == pytest.approx(1e-3 / 40 * np.sin(40 * results["time"]), abs=1e-10)


def test_constants_and_functions_may_change_during_a_run():
    mesh = ring()
    constant, function = Constant(0.2), fd.Function(fd.FunctionSpace(mesh.unscaled, "CG", 1)).assign(1)

    def switch(simulation):
        if simulation.time > 0.99:
            constant.assign(0.5)
        if simulation.time > 1.99:
            function.assign(3)

    simulation = femom.Simulation(mesh, [], femom.Maxwell(E=[0, 1]), order=2, terms=[ohm(constant * function)])
    results = run(simulation, 3.0, 3, probes={"a": [1.0]}, callbacks=[switch])
    assert results["a.Ey"] == pytest.approx(np.exp([0, -0.2, -0.7, -2.2]), rel=1e-5)


def mixed_terms(mesh):
    """Some of every kind, with data, other species, facets and walls in them."""
    x, y = fd.SpatialCoordinate(mesh)
    n, data = fd.FacetNormal(mesh), fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(1 + x * y / 6)
    return [
        femom.Term("a", "E", lambda s, w: -data * s["e.density"] * inner(s["E"], w) * cos(s.time) * dx),
        femom.Term("b", "e.v", lambda s, w: inner(fd.cross(s["e.v"], s["B"]) + as_vector([*grad(data), 0]), w) * dx),
        femom.Term("c", "e.density", lambda s, w: -0.1 * jump(s["e.density"]) * jump(w) * dS - x * w * 0.01 * ds(3)),
        femom.Term(
            "d", "e.v_y", lambda s, w: -0.01 * inner(grad(s["e.v_y"]), grad(w)) * dx + 0.01 * data * n[0] * w * ds
        ),
        femom.Term("f", "i.v_x", lambda s, w: (s["e.v_x"] - s["i.v_x"]) * s["p.density"] * w * dx),
        femom.Term("g", "B", lambda s, w: -0.1 * inner(s["B"], w) * dx(degree=7)),
    ]


def nonlinear_flow(comm=MPI.COMM_WORLD, **settings):
    mesh = fd.RectangleMesh(4, 3, 3.0, 2.0, comm=comm)
    species = [
        electrons("1 + 0.2*cos(x + y)", relativistic=True, velocity=["0.2*sin(pi*x/3)", 0, "0.3*cos(y)"]),
        femom.Fluid("i", charge=0.7, mass=5, density=2),
        electrons("0.1", "p", femom.Particles, count=200),
    ]
    fields = femom.Maxwell(B=[0.1, 0.2, "0.3*cos(x)"])
    return femom.Simulation(mesh, species, fields, order=2, terms=mixed_terms(mesh), monitor=False, **settings)


@pytest.mark.two_ranks(every=True)
def test_tuned_terms_equal_assembled_ones_and_resume_on_other_ranks(shared_path):
    options = {"every": 0.1, "probes": {"a": [0.7, 0.7]}, "progress": False}
    tuned = nonlinear_flow()
    expected = tuned.run(0.2, **options)
    assembled = [line for line in tuned.describe().splitlines() if line.startswith("assembled by Firedrake")]
    assert [label for line in assembled for label in line.rpartition(": ")[2].split(", ")] == ["e.density/c", "B/g"]
    assert expected["gauss_residual"].max() < 1e-12 and abs(expected["e.mass_residual"]).max() < 1e-12
    assert_budget_closes(expected, 1e-2)
    if MPI.COMM_WORLD.size == 1:
        nonlinear_flow(kernels="assembled").run(0.1, shared_path, **options)
    elif MPI.COMM_WORLD.rank == 0:
        nonlinear_flow(MPI.COMM_SELF).run(0.1, shared_path, **options)
    MPI.COMM_WORLD.barrier()
    assert_same_columns(expected, nonlinear_flow().run(0.2, shared_path, resume=True, **options), 1e-9)


def test_a_study_refines_the_mesh_under_functions_and_terms():
    mesh = fd.PeriodicIntervalMesh(6, TAU)
    (x,) = fd.SpatialCoordinate(mesh)
    rate = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(0.3)
    simulation = femom.Simulation(mesh, [], femom.Maxwell(E=[0, sin(x) * rate]), order=2, terms=[ohm(rate)])
    w = np.sqrt(1 - 0.15**2)
    study = femom.converge(
        simulation, 1.0, exact={"Ey": f"0.3*sin(x)*exp(-0.15*t)*(cos({w}*t) - {0.15 / w}*sin({w}*t))"}
    )
    assert study.orders["Ey"] == pytest.approx(3, abs=0.4)


def elsewhere():
    return fd.Function(fd.FunctionSpace(fd.UnitSquareMesh(2, 2), "CG", 1))


@pytest.mark.parametrize(
    "equation, form, words",
    [
        ("E", lambda s, w: s["E"][0] * w * dx, "shapes.*w has three components"),
        ("e.density", lambda s, w: inner(s["E"], w) * dx, "shapes.*w is a scalar"),
        ("E", lambda s, w: inner(s["E"], w), "without a measure"),
        ("E", lambda s, w: s["E"][0] * dx, "linear in the w"),
        ("E", lambda s, w: inner(w, w) * dx, "cannot be made"),
        ("E", lambda s, w: (inner(s["E"], w) + s["Ex"]) * dx, "cannot be made"),
        ("E", lambda s, w: inner(s["E"], w) * dS, "restricted"),
        ("E", lambda s, w: elsewhere() * inner(s["E"], w) * dx, "another mesh"),
        ("E", lambda s, w: elsewhere() * inner(s["E"], w) * dx(s.mesh), "another mesh"),
        ("E", lambda s, w: inner(s["H"], w) * dx, "no quantity 'H'"),
        ("E", lambda s, w: inner(s["E"], w) * dx(4), "no cell has that marker"),
        ("E", lambda s, w: inner(s["E"], w) * ds(9), "no boundary '9'"),
        ("e.dens", lambda s, w: w * dx, "unknown equation 'e.dens'. Did you mean 'e.density'"),
        ("p.density", lambda s, w: w * dx, "no equation for its rate"),
    ],
)
def test_a_bad_term_gets_one_message(equation, form, words):
    species = [electrons(), electrons(name="p", kind=femom.Particles, count=50)]
    with pytest.raises(femom.InputError, match=words) as caught:
        femom.Simulation(torus(), species, order=2, terms=[femom.Term("mine", equation, form)])
    assert "\n" not in str(caught.value)


def test_terms_are_not_left_out_silently():
    for terms, fields, words in (
        ([ohm(1)], femom.Electrostatic(), "Use femom.Maxwell"),
        ([ohm(1), ohm(2)], femom.Maxwell(), "two terms"),
        ([ohm(1, "a")], femom.Maxwell(antennas=[femom.Antenna("a", [1])]), "is taken"),
    ):
        with pytest.raises(femom.InputError, match=words):
            femom.Simulation(ring(), [electrons()], fields, terms=terms)
