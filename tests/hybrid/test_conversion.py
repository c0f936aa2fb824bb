"""One hand-over keeps the species' invariants, and what a user sees of the species."""

import numpy as np
import pytest
from firedrake import assemble, dx
from mpi4py import MPI
from support import DENSITY, ELECTRONS, ROOT, TAU, electrons, ring, run, world

import femom
from femom.hybrid.handover import HandOver

LONG = pytest.mark.long
FLOW = ["0.3 + 0.5*sin(x)", "0.4*cos(x)"]
WARM = {"closure": "warm", "thermal_speed": ["0.1 + 0.02*cos(x)", 0.15, 0.15]}
KINDS = {
    "cold": {},
    "warm 4": {"degree": 4, **WARM, "moments": {"xxx": 0.002, "xy": 0.02}},
    "exact 2": {"degree": 2, "thermal_speed": 0.05, "moments": {"x": "0.01*sin(x)"}},
    "relativistic cold": {"relativistic": True},
    "relativistic warm 2": {"degree": 2, "relativistic": True, **WARM},
    "relativistic exact 5": {"degree": 5, "relativistic": True, "thermal_speed": 0.05},
    "five-moment": {"closure": "five-moment", "degree": 2, "adiabatic_index": 2, "thermal_speed": 0.1},
}


def mesh_of(kind, comm=None):
    if kind == "curved":
        return femom.load_mesh(ROOT / "meshes" / "disc.geo", scale=1, comm=comm)
    cells = {"interval": [24], "triangle": [10, 3], "quadrilateral": [12, 2], "tetrahedron": [9, 2, 2]}[kind]
    lengths, squares = [TAU / cells[0] * each for each in cells], kind == "quadrilateral"
    return femom.box_mesh(lengths, cells, periodic=len(cells) < 3, quadrilateral=squares, jitter=0.2, comm=comm)


def plasma(kind, mesh, **keys):
    species = electrons("1 + 0.3*cos(x)", proper_velocity=FLOW, on_breakdown="particles", **KINDS[kind], **keys)
    return femom.Simulation(
        mesh,
        [species],
        femom.Maxwell(self_field=mesh.dimension > 1),
        order=2,
        momentum_dimensions=max(mesh.dimension, 2),
    )


def hand_over(simulation, near):
    """Act as if the cells near a place along x were in trouble."""
    integrator, domain = simulation._study.integrator, simulation._study.context.domain
    (callback,) = (each for each in integrator.callbacks if isinstance(each, HandOver))
    x = domain.positions(domain.reference.nodes).mean(axis=1)[:, 0] * domain.mesh.length_unit
    callback.hand_over(integrator, callback.survey(integrator), 2.0 * near(x), "a test")


def near_one_side(x):
    return abs(x - 0.9) < 0.15


def invariants(simulation):
    context, system = simulation._study.context, simulation._study.integrator.system
    system.load(0.0, system.state)
    gauss, _ = context.field.residuals(system.state, 0.0)
    return context.species[0].whole_totals(0.0, system.state), gauss


def all_particles(simulation):
    parts = simulation.mesh.comm.allgather(simulation.particles("e"))
    joined = {key: np.concatenate([each[key] for each in parts]) for key in parts[0]}
    return {key: values[np.argsort(joined["id"])] for key, values in joined.items()}


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    "kind, cell",
    [
        ("relativistic warm 2", "triangle"),
        ("exact 2", "interval"),
        *(
            pytest.param(*each, marks=LONG)
            for each in [
                ("cold", "interval"),
                ("warm 4", "interval"),
                ("five-moment", "interval"),
                ("relativistic exact 5", "interval"),
                ("relativistic cold", "quadrilateral"),
                ("exact 2", "curved"),
                ("warm 4", "tetrahedron"),
                ("relativistic cold", "tetrahedron"),
            ]
        ),
    ],
)
def test_a_hand_over_keeps_the_invariants_and_is_the_same_on_any_ranks(kind, cell):
    simulation = plasma(kind, mesh_of(cell))
    before, _ = invariants(simulation)
    for near, least, most in ((near_one_side, 0.05, 0.7), (np.isfinite, 1 - 1e-13, 1 + 1e-13)):
        hand_over(simulation, near)
        after, gauss = invariants(simulation)
        assert after[1] == pytest.approx(before[1], rel=1e-13) and gauss < 1e-12
        assert after == pytest.approx(before, rel=1e-9, abs=1e-12 * abs(before).max())
        particles = all_particles(simulation)
        mass = before[1] * simulation._study.context.species[0].mass_unit
        assert least < particles["weight"].sum() * ELECTRONS["mass"] / mass < most
        assert particles["weight"].min() > 0 and len(set(particles["id"])) == len(particles["id"])
    if world().size > 1:
        alone = plasma(kind, mesh_of(cell, MPI.COMM_SELF))
        hand_over(alone, near_one_side)
        hand_over(alone, np.isfinite)
        for key, values in all_particles(alone).items():
            assert particles[key] == pytest.approx(values, rel=1e-7, abs=1e-9), key


@pytest.mark.two_ranks(slow=True)
@pytest.mark.parametrize("kind", ["exact 2", *(pytest.param(each, marks=LONG) for each in ("warm 4", "cold"))])
def test_the_species_looks_the_same_after_a_hand_over(kind):
    simulation, x = plasma(kind, ring(96)), np.linspace(0.01, 6.2, 40)
    names = ["e.density", "e.v_x", "e.v_y", *["e.S_xx", "e.S_yy"] * (kind != "cold")]
    before = {name: simulation.evaluate(name, x) for name in names}
    hand_over(simulation, lambda x: abs(x - 3) < 1)
    if kind == "warm 4":  # the weights carry the skewness, which each place has only roughly
        assert simulation.evaluate("e.C_xxx", np.linspace(2.2, 3.8, 200)).mean() == pytest.approx(0.002, rel=0.3)
    carried = simulation.evaluate("e.particle_density", x)
    assert carried[abs(x - 3) < 0.8] == pytest.approx(before["e.density"][abs(x - 3) < 0.8], rel=0.01)
    assert not carried[abs(x - 3) > 2].any()
    for name, values in before.items():  # the kernel smooths the border, and mixes the flow's shear into the spread
        tolerance = {"density": 0.05, "v": 0.01, "S": 0.15}[name[2:].split("_")[0]]
        assert abs(simulation.evaluate(name, x) - values).max() < tolerance * abs(values).max(), name

    number = DENSITY * TAU
    assert assemble(simulation.function("e.density") * dx) == pytest.approx(number, rel=1e-12)
    results = run(simulation, 0.01, 1, probes={"a": [3.0]}, diagnostics={"n": lambda state: state["e.density"] * dx})
    assert results["n"] == pytest.approx(number, rel=1e-12)
    assert results["a.e.density"][0] == pytest.approx(DENSITY * (1 + 0.3 * np.cos(3)), rel=0.01)
    assert results["e.mass"] == pytest.approx(number * ELECTRONS["mass"], rel=1e-12)
    assert results["e.count"][-1] == len(all_particles(simulation)["id"])
    assert results["e.particle_mass"][-1] == pytest.approx(results.record["handed_over"]["e"]["mass"], rel=1e-12)


@LONG
def test_the_transfer_leaves_out_only_cells_that_no_particle_reaches():
    simulation = plasma("cold", femom.box_mesh([3 * TAU, 1], [72, 4], periodic=[True, False], jitter=0.2))
    hand_over(simulation, lambda x: x < 0.2)  # across the seam
    system, transfer = simulation._study.integrator.system, simulation._study.context.species[0].handed.transfer
    assert 0 < len(transfer._cells) < system.domain.cell_count / 2
    rates = [system.rate(0.0, system.state)]
    transfer._use(slice(None))
    rates.append(system.rate(0.0, system.state))
    assert rates[0] == pytest.approx(rates[1], rel=1e-12, abs=1e-13 * abs(rates[1]).max())


@pytest.mark.parametrize(
    "keys, words",
    [
        ({"on_breakdown": "particle"}, "on_breakdown.*particles"),
        ({"particles_per_cell": 0}, "particles_per_cell"),
        ({"kernel_width": -1}, "kernel_width"),
        ({"resample": "yes"}, "resample"),
        ({"closure": "five-moment", "degree": 2, "thermal_speed": 1, "adiabatic_index": 1.4}, "internal energy"),
        ({"charge": None, "law": femom.Law(["ux"], R="0.1")}, "cannot follow a loss"),
    ],
)
def test_bad_input_is_refused(keys, words):
    with pytest.raises(femom.InputError, match=words):
        femom.Simulation(ring(), [electrons(**{"on_breakdown": "particles", **keys})], momentum_dimensions=1)


def test_the_particles_keys_need_the_hand_over():
    with pytest.warns(femom.FemomWarning, match="kernel_width has no effect on a fluid"):
        femom.Simulation(ring(), [electrons(kernel_width=0.3)], momentum_dimensions=1)
