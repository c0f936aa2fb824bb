"""What may change when a run resumes, and what may not."""

import json
import shutil
from dataclasses import dataclass
from functools import partial

import firedrake
import numpy as np
import pytest
from mpi4py import MPI
from support import ROOT, assert_same_columns, electrons, world
from ufl import dx, inner

import femom
from femom.results.plots import kinds_for

pytestmark = pytest.mark.filterwarnings("error::femom.FemomWarning")
OPTIONS = {"every": 0.05, "progress": False}
PULSE = "{}*exp(-((t - {})/{})^2)"


def line(length=2.0, **keys):
    return femom.box_mesh([length], [8], jitter=0.2, **keys)


def device(mesh=None, fluid=(), fields=(), left=(), right=(), pulse=None, rate=0.5, constant=0.2, of="E", **settings):
    species = electrons(**{"shape": "1 + 0.1*cos(x)", **dict(fluid)})
    antenna = femom.Antenna("a", [0, 0, pulse or "0.01*sin(t) + " + PULSE.format(1, 50, 1e-4)])
    inflow = {"species": "inflow", "inflow": {"e": {"velocity": ["0.01*t"]}}, "incoming": [0, "0.01*sin(3*t)"]}
    conductivity = firedrake.Constant(constant)
    return femom.Simulation(
        mesh or line(),
        [species],
        femom.Maxwell(**{"E": [0, 0, "0.01*sin(pi*x)"], "antennas": [antenna], **dict(fields)}),
        boundaries={"left": femom.Boundary(**{**inflow, **dict(left)}), "right": femom.Boundary(**dict(right))},
        terms=[femom.Term("ohm", "E", lambda state, w: -rate * conductivity * inner(state[of], w) * dx)],
        **{"order": 2, **settings},
    )


def files(folder):
    world().barrier()
    content = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    world().barrier()
    return content


def differences(first, second):
    """Between two simulations, without the cost of compiling and running them."""
    from femom.diagnostics.checkpoints.identity import Physics

    stored = json.loads(json.dumps(Physics(first._study.context, 1.0).entries))
    return [key for key, _ in Physics(second._study.context, 1.0).differences(stored)]


@pytest.mark.two_ranks(slow=True)
def test_each_change_of_the_physics_is_found_under_its_own_name():
    antenna, term = "antennas.a.current", "the term 'ohm' for E"
    changes = [
        ({"right": {"fields": "magnetic"}}, "boundaries.right.fields"),
        ({"right": {"species": "open"}}, "boundaries.right.species.e"),
        ({"left": {"incoming": [0, "0.01*sin(3.001*t)"]}}, "boundaries.left.incoming"),
        ({"left": {"inflow": {"e": {"velocity": ["0.02*t"]}}}}, "boundaries.left.inflow.e.velocity"),
        ({"fields": {"background": "matched"}}, "fields.background"),
        ({"fields": {"external_B": [0, 0, "1e-9*x"]}}, "fields.external_B"),
        ({"fields": {"E": [0, 0, "0.01*sin(pi*x) + 1e-9*(x < 0.1)"]}}, "fields.E"),
        ({"fluid": {"limiter": False}}, "species.e.limiter"),
        ({"fluid": {"velocity": [0, "0.1*x"]}}, "species.e.velocity"),
        ({"fields": {"self_field": True}}, "fields.self_field"),
        ({"right": {"fields": "open"}}, "boundaries.right.fields"),
        ({"fluid": {"relativistic": True}}, "species.e.relativistic"),
        ({"pulse": "0.01*sin(t) + " + PULSE.format(1.01, 50, 1e-4)}, antenna),
        ({"pulse": "0.01*sin(t) + " + PULSE.format(1, 50.0001, 1e-4)}, antenna),
        ({"pulse": "0.01*sin(t) + " + PULSE.format(1, 50, 2e-4)}, antenna),
        ({"rate": 0.6}, term),
        ({"of": "B"}, term),
        ({"constant": 0.3}, f"Constant or Function in {term}"),
    ]
    mesh = line()
    first = device(mesh)
    for keys, name in changes:
        assert differences(first, device(mesh, **keys)) == [name]
    assert "mesh" in differences(first, device(line(2.001)))
    rewritten = {
        "pulse": "exp(-1e8*(50 - t)^2) + cos(t - pi/2)/100",
        "fluid": {"shape": "0.9 + 0.2*cos(x/2)^2", "limiter": True},
        "fields": {"E": [0, 0, lambda x: 0.01 * np.sin(np.pi * np.asarray(x[0], dtype=float))]},
        "right": {"fields": "conductor", "species": {"e": "reflect"}},
    }
    assert differences(first, device(mesh, **rewritten, scheme="imex", solver="iterative", monitor=False)) == []


def test_laws_potentials_and_python_functions_are_compared():
    def law(force):
        return femom.Simulation(line(), [femom.Fluid("e", law=femom.Law(G=["ux"], F=[force]))], momentum_dimensions=1)

    def electrode(potential):
        walls = {"left": femom.Boundary(potential=potential)}
        return femom.Simulation(line(), [], femom.Electrostatic(), boundaries=walls, order=2)

    def driven(centre):
        return device(pulse=lambda x, t: np.where(abs(np.asarray(t, dtype=float) - centre) < 2e-3, 1.0, 0.0))

    assert differences(law("-ux*(t > 9)"), law("-ux*(t > 9.1)")) == ["species.e.law.F"]
    assert differences(law("-ux*(t > 9)"), law("ux*(t < 9) - ux")) == []
    assert differences(electrode(1), electrode(2)) == ["boundaries.left.potential"]
    assert differences(driven(7), driven(7.5)) == ["antennas.a.current"] and differences(driven(7), driven(7)) == []


@pytest.mark.two_ranks
def test_signatures_do_not_depend_on_the_ranks():
    """With jumps through the middle of cells, a wall on which formulas vanish, data, and a random profile."""

    def plane(comm):
        mesh = femom.box_mesh([3.0, 2.0], [3, 4], comm=comm)
        x, y = firedrake.SpatialCoordinate(mesh.unscaled)
        data = firedrake.Function(firedrake.FunctionSpace(mesh.unscaled, "CG", 2)).interpolate(x * (3 - x) * y / 7)
        fluid = electrons(
            "1 + (x < 1.5)", velocity=["sin(pi*x)", data, lambda x: np.random.normal(np.asarray(x[0], float))]
        )
        return femom.Simulation(mesh, [fluid], boundaries={"right": femom.Boundary(species="inflow")}, order=2)

    assert differences(plane(world()), plane(MPI.COMM_SELF)) == []


def test_tables_closures_and_given_particles_are_compared():
    def warm(**keys):
        fluid = electrons(closure="warm", degree=3, **{"damping": 1, **keys})
        return femom.Simulation(line(), [fluid], momentum_dimensions=1)

    def exact(smoothing):
        return femom.Simulation(line(), [electrons(degree=2)], momentum_dimensions=1, smoothing=smoothing)

    def tabled(height):
        table = femom.Table(axes=[[0, 1, 2.0]], values=[0, height, 0])
        return femom.Simulation(line(), [], femom.Maxwell(E=[0, 0, table]), order=2)

    def particles(*places):
        species = femom.Particles("p", charge=1, mass=1, arrays={"position": np.array(places)}, kernel_width=0.5)
        return femom.Simulation(line(), [species], femom.Prescribed(), order=2)

    assert differences(warm(temperature=0.03), warm(thermal_speed=0.1)) == []
    assert differences(warm(temperature=0.03), warm(temperature=0.04)) == ["species.e.thermal_speed or temperature"]
    assert differences(warm(thermal_speed=0.1), warm(thermal_speed=0.1, damping=2)) == ["species.e.damping"]
    assert differences(exact(False), exact(True)) == ["discretization.smoothing"]
    assert differences(tabled(1), tabled(2)) == ["fields.E"] and differences(tabled(1), tabled(1)) == []
    assert differences(particles(0.5, 1), particles(0.5, 1.1)) == ["species.p.arrays.position"]


def test_a_newer_key_must_have_its_default():
    @dataclass(kw_only=True)
    class Newer(femom.Maxwell):
        own_field: bool = False

    old, same, other = (
        femom.Simulation(line(), [], each) for each in (femom.Maxwell(), Newer(), Newer(own_field=True))
    )
    assert differences(old, same) == [] and differences(old, other) == ["fields.own_field"]


@pytest.mark.two_ranks
def test_a_refusal_loses_nothing_and_probes_may_come_and_go(shared_path):
    stepped = partial(device, step=0.01)
    expected = stepped().run(0.6, probes={"a": [0.5], "b": [1.5]}, **OPTIONS)
    stepped().run(0.1, shared_path, probes={"a": [0.5]}, **OPTIONS)
    before = files(shared_path)
    with pytest.raises(femom.InputError, match=r"boundaries.right.fields \(conductor, not magnetic\)"):
        device(right={"fields": "magnetic"}).run(0.6, shared_path, resume=True, **OPTIONS)
    assert files(shared_path) == before
    resumed = stepped().run(0.6, shared_path, resume=True, probes={"b": [1.5]}, **OPTIONS)
    for name, known in (("a.Ez", expected["time"] <= 0.1), ("b.Ez", expected["time"] > 0.1)):
        np.testing.assert_allclose(resumed[name], np.where(known, expected[name], np.nan), rtol=1e-9)
    if world().size == 1:
        assert "spectrum" in kinds_for(resumed)
        assert all(resumed.plot(kind=kind).stat().st_size for kind in ("summary", "spectrum"))
        with pytest.warns(femom.FemomWarning, match="the probe 'b' was at"):
            stepped().run(0.65, shared_path, resume=True, probes={"b": [1.0]}, **OPTIONS)


def test_another_scheme_resumes_with_its_own_step(tmp_path):
    def cavity(scheme):
        return femom.Simulation(line(), [], femom.Maxwell(E=[0, 0, "sin(pi*x/2)"]), order=2, scheme=scheme)

    first = cavity("imex").run(1.0, tmp_path, every=1.0, progress=False)
    resumed = cavity("rk4").run(5.0, tmp_path, every=1.0, resume=True, progress=False)
    assert resumed["energy"][-1] == pytest.approx(first["energy"][-1], rel=1e-3)


def test_a_constant_that_the_run_changes_gets_a_warning(tmp_path):
    def steered():
        rate = firedrake.Constant(0.1)
        terms = [femom.Term("ohm", "E", lambda state, w: -0.5 * rate * inner(state["E"], w) * dx)]
        simulation = femom.Simulation(line(), [], femom.Maxwell(E=[0, 0, "sin(pi*x)"]), terms=terms, order=2)
        return simulation, [lambda simulation: rate.assign(0.3)]

    simulation, callbacks = steered()
    simulation.run(0.1, tmp_path, callbacks=callbacks, **OPTIONS)
    with pytest.warns(femom.FemomWarning, match=r"\[0.3\], not \[0.1\]"):
        steered()[0].run(0.2, tmp_path, resume=True, **OPTIONS)


@pytest.mark.parametrize(
    "override, words",
    [
        ("fields.background=matched", "fields.background"),
        ("species.w.damping=2", "species.w.damping"),
        ('fields.B=[0, 0, "0.2*cos(pi*x/2)"]', "fields.B"),
        ('fields.B=[0, 0, "0.1 - 0.2*sin(pi*x/4)^2"]', None),
    ],
)
def test_a_released_checkpoint_is_checked_against_its_record(tmp_path, override, words):
    shutil.copytree(ROOT / "tests" / "stored" / "format_1", tmp_path / "out")
    case = femom.load_case(ROOT / "tests" / "stored" / "case.toml", ["time.end=0.75", override])
    if words is None:
        assert_same_columns(case.run(progress=False), case.run(tmp_path / "out", resume=True, progress=False), 1e-9)
        return
    with pytest.raises(femom.InputError, match=words):
        case.run(tmp_path / "out", resume=True, progress=False)
