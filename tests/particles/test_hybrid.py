"""Particles and fluids in their own fields."""

import numpy as np
import pytest
from mpi4py import MPI
from support import (
    DENSITY,
    ELECTRONS,
    ROOT,
    TAU,
    assert_invariants,
    assert_same_columns,
    drift,
    electrons,
    everyone,
    measured_frequency,
    ring,
    run,
    torus,
)

import femom
from femom.physics.closures import exact

pytestmark = pytest.mark.two_ranks


def particles(shape="1", **keys):
    return electrons(shape, "p", femom.Particles, **keys)


@pytest.mark.parametrize(
    "kernel, degree, fields, dimension",
    [
        ("gaussian", 0, femom.Electrostatic, 1),
        ("compact", 2, femom.Maxwell, 1),
        ("compact", 1, femom.Maxwell, 2),
    ],
)
def test_a_split_plasma_oscillates_at_the_full_frequency(kernel, degree, fields, dimension):
    width, velocity = 0.6 if dimension > 1 else 0.3, ["1e-3*sin(x)"]
    species = [
        electrons("0.4", velocity=velocity),
        particles("0.6", count=30**dimension, degree=degree, velocity=velocity, kernel=kernel, kernel_width=width),
    ]
    simulation = femom.Simulation(
        torus(16 // dimension, dimension), species, fields(), order=3, momentum_dimensions=dimension
    )
    results = run(simulation, 12.0, 60, probes={"a": [1.5] * dimension})
    expected = np.sqrt(0.4 + 0.6 * np.exp(-(width**2)))  # the kernel acts twice, on the deposit and on the gather
    assert measured_frequency(results, "a.Ex", expected, 3e-3).real == pytest.approx(expected, rel=1e-3)
    assert_invariants(results, 1e-10)


def test_a_beam_through_a_fluid_grows_at_the_two_stream_rate():
    species = [electrons("1 + 1e-7*cos(x)"), particles("0.1", count=128, velocity=[1.0], kernel_width=0.15)]
    simulation = femom.Simulation(ring(16), species, femom.Electrostatic(), order=4, momentum_dimensions=1)
    results = run(simulation, 30.0, 100, probes={"a": [1.0]})
    beam = 0.1 * np.exp(-(0.15**2))
    root = max(np.roots(np.polysub(np.polymul([1, 0, -1], [1, -2, 1]), [beam, 0, 0])), key=np.imag)
    assert measured_frequency(results, "a.Ex", abs(root.real) + 1j * root.imag, 1e-4).imag == pytest.approx(
        root.imag, rel=1e-4
    )


def energy_error(degree, cells):
    """Twenty particles with moments of their own, in a field that they make."""
    x = (np.arange(20) + 0.5) * TAU / 20
    weight = DENSITY * TAU / 20 * (1 + 0.3 * np.cos(x))
    moments = {
        "x": 0.1 * weight * np.sin(x + 1),
        "ux": 0.1 * weight * np.cos(2 * x),
        "x_x": 0.01 * weight,
        "x_ux": 0.01 * weight,
    }
    arrays = {
        "position": x,
        "weight": weight,
        "momentum": np.column_stack([0.6 * np.sin(x), np.cos(x)]),
        "moments": {key: value for key, value in moments.items() if key.count("x") <= degree},
    }
    species = femom.Particles(
        "p", degree=degree, relativistic=True, arrays=arrays, kernel="gaussian", kernel_width=0.6, **ELECTRONS
    )
    return drift(
        run(femom.Simulation(ring(cells), [species], order=3, momentum_dimensions=2, step=0.5 / cells), 2.0)["energy"]
    )


@pytest.mark.parametrize("degree", range(3))
def test_the_energy_error_falls_with_refinement(degree):
    coarse, fine = energy_error(degree, 4), energy_error(degree, 8)
    assert fine < coarse / 8 and fine < 1e-6


def test_the_printed_sign_of_the_current_would_break_the_energy(monkeypatch):
    correct = exact.deposited

    def as_printed(moments, function, powers):
        return [(-1) ** sum(power) * value for power, value in zip(powers, correct(moments, function, powers))]

    monkeypatch.setattr(exact, "deposited", as_printed)
    assert min(energy_error(1, 8), energy_error(1, 16)) > 1e-3


@pytest.mark.parametrize("kernel", ["compact", "gaussian"])
def test_a_wall_loses_no_charge(kernel):
    """Gauss's law over the disc: the charge that the mesh sees is the particles', however near the wall they are."""
    angles = np.linspace(0, TAU, 7)
    arrays = {
        "position": 0.995 * np.column_stack([np.cos(angles), np.sin(angles)]),
        "weight": 0.1,
        "moments": {"x": 0.001},
    }
    species = femom.Particles("p", degree=1, arrays=arrays, kernel=kernel, **ELECTRONS)
    simulation = femom.Simulation(
        femom.load_mesh(ROOT / "meshes" / "disc.geo"), [species], femom.Electrostatic(background="none"), order=2
    )
    context, state = simulation._study.context, simulation._study.integrator.state
    unit = context.scales.charge_density * context.scales.volume
    assert MPI.COMM_WORLD.allreduce(context.field.charge(state).sum()) * unit == pytest.approx(-1.4, rel=1e-12)


@pytest.mark.two_ranks(every=True)
@pytest.mark.parametrize("shape", ["1", "x < 1"], ids=["filled", "empty rank"])
def test_ranks_agree(shape):
    def results(comm):
        species = [
            electrons(degree=2, closure="warm", thermal_speed=0.05),
            particles(
                f"0.1*({shape})",
                count=400,
                degree=2,
                relativistic=True,
                velocity=[0.5, 0.1],
                thermal_speed=[0.05, 0, 0],
            ),
        ]
        mesh = femom.box_mesh([8.0, 2.0], [12, 3], periodic=[False, True], jitter=0.2, comm=comm)
        simulation = femom.Simulation(
            mesh, species, boundaries={"right": femom.Boundary(species={"p": "open"})}, order=2, momentum_dimensions=2
        )
        counts = simulation.mesh.comm.allgather(len(simulation.particles("p")["id"]))
        assert (min(counts) == 0) == (shape != "1" and len(counts) > 1)
        return run(simulation, 8.0, 4, probes={"a": [4.5, 1.0]})

    shared = results(None)
    assert_invariants(shared, 1e-10)
    assert shared["gauss_correction"][-1] > 0
    if MPI.COMM_WORLD.size > 1:
        assert_same_columns(shared, results(MPI.COMM_SELF), 1e-9)


@pytest.mark.parametrize("settings", [{"scheme": "imex"}, {"scheme": "adaptive"}, {"conserve_energy": True}])
def test_particles_step_with_every_scheme(settings):
    def final(**more):
        species = [
            electrons("0.5", velocity=["0.1*sin(x)"]),
            particles("0.5", count=64, degree=1, velocity=[0.5, "0.1*cos(x)"]),
        ]
        return run(
            femom.Simulation(ring(), species, order=3, momentum_dimensions=2, **more), 3.0, 3, probes={"a": [1.0]}
        )

    results = final(**settings)
    assert results["a.Ex"] == pytest.approx(final()["a.Ex"], abs=1e-4) and np.ptp(results["a.Ex"]) > 100 * 1e-4
    assert drift(results["energy"]) < (1e-12 if "conserve_energy" in settings else 1e-4)
    assert_invariants(results, 1e-10)


def test_a_beam_is_injected_and_absorbed_and_counted():
    inlet = femom.Boundary(species="inflow", inflow={"p": {"density": 1e-3, "velocity": [0.5]}})
    simulation = femom.Simulation(
        femom.box_mesh([2.0, 1.0], [6, 3], periodic=[False, True]),
        [femom.Particles("p", count=2000, density=0, **ELECTRONS)],
        femom.Electrostatic(),
        boundaries={"left": inlet, "right": femom.Boundary(species="open")},
        order=2,
    )
    results = run(simulation, 6.0, 6)
    flux = 3 * 1e-3 * 0.5
    assert results["mass_in.left.p"] == pytest.approx(flux * results["time"], rel=0.01)
    assert results["mass_in.right.p"][-1] == pytest.approx(-flux * 2, rel=0.02)
    assert results["charge_in.right"][-1] == pytest.approx(flux * 2 * 2 / 3, rel=0.02)
    assert results["energy_in.right.p"][-1] == pytest.approx(-flux * 2 * 0.125, rel=0.03)
    assert abs(results["energy_residual"]).max() < 2e-3 * results["energy"].max()
    assert_invariants(results, 1e-10)


def test_thermal_injection_keeps_a_gas_in_its_box():
    gas = femom.Particles("p", count=4000, charge=0, mass=2, thermal_speed=1)
    simulation = femom.Simulation(
        femom.box_mesh([1.0], [8]),
        [gas],
        femom.Prescribed(),
        order=2,
        momentum_dimensions=1,
        boundaries={"default": femom.Boundary(species="inflow")},
    )
    first = everyone(simulation)
    results = run(simulation, 2.0, 4)
    assert drift(results["p.mass"]) < 0.03 and drift(results["energy"]) < 0.03
    # Free flight leaves the mean of max(1 − |v| t, 0) of the first mass. The bound is 3 σ of a random sample.
    stayed = np.isin(first["id"], everyone(simulation)["id"])
    assert np.average(stayed, weights=first["weight"]) == pytest.approx(0.1954, abs=0.019)
