"""Particles in given fields: moments, drifts, walls, loading and files."""

import os
import subprocess
import sys

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import DENSITY, ELECTRONS, ROOT, TAU, electrons, everyone, ring, run, slope, torus, world

import femom

pytestmark = pytest.mark.two_ranks
q, m = ELECTRONS.values()


def given(position, velocity, degree=0, relativistic=False, **arrays):
    arrays = {"position": position, "momentum": m * np.array(velocity), **arrays}
    return femom.Particles("p", degree=degree, relativistic=relativistic, arrays=arrays, **ELECTRONS)


@pytest.mark.parametrize("degree", range(4))
def test_one_particle_follows_the_moments_of_a_bunch(degree):
    """A skewed bunch, so that no order vanishes by symmetry, against quadrature over exact trajectories."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    a, b = (each.ravel() for each in np.meshgrid(nodes, nodes))
    weights = np.outer(weights, weights).ravel() * (1 + 0.5 * a + 0.4 * b) / 4
    powers = [(i, j) for i in range(4) for j in range(4 - i)]

    def flow(t, z):
        x, u = z.reshape(2, -1)
        return np.concatenate([u / np.hypot(m, u), q * np.sin(x - t / 2)])

    sizes, errors = [0.2, 0.1, 0.05], []
    for size in sizes:
        dx, du = size * a, size * m * b
        moments = {
            "_".join(["x"] * i + ["ux"] * j): [weights @ (dx**i * du**j)] for i, j in powers if 0 < i + j <= degree
        }
        simulation = femom.Simulation(
            ring(),
            [given([[2.0]], [[0.5]], degree, True, moments=moments)],
            femom.Prescribed(E=["sin(x - t/2)"]),
            order=2,
            momentum_dimensions=1,
            step=0.01,
        )
        run(simulation, 1.5, 1)
        particle = everyone(simulation)
        x, u = (
            solve_ivp(flow, (0, 1.5), np.concatenate([2 + dx, m * 0.5 + du]), method="DOP853", rtol=1e-12, atol=1e-13)
            .y[:, -1]
            .reshape(2, -1)
        )
        dx, du = x - particle["position"][0, 0], u - particle["momentum"][0, 0]
        errors.append(
            max(
                abs(particle.get("_".join(["moment", *["x"] * i, *["ux"] * j]), [0])[0] - weights @ (dx**i * du**j))
                for i, j in powers
                if i + j
            )
        )
    assert degree + 0.95 < slope(sizes, errors) < degree + 1.5


@pytest.mark.parametrize("relativistic", [False, True])
def test_gyration(relativistic):
    simulation = femom.Simulation(
        torus(), [given([[3.0, 3.0]], [[0.6, 0, 0.3]], 0, relativistic)], femom.Prescribed(B=[0, 0, 1.5]), order=2
    )
    run(simulation, 5.0, 1)
    phase = 5.0 / (np.sqrt(1.45) if relativistic else 1)
    assert everyone(simulation)["position"][0] == pytest.approx(
        [3 + 0.6 * np.sin(phase), 3.6 - 0.6 * np.cos(phase)], abs=1e-5
    )


def test_e_cross_b_and_grad_b_drifts():
    crossed = femom.Simulation(
        torus(), [given([[3.0, 3.0]], [[0.2, 0.1, 0]])], femom.Prescribed(E=[0, 0.3], B=[0, 0, 1.5]), order=2
    )
    results = run(crossed, 3 * TAU)
    assert everyone(crossed)["position"][0] == pytest.approx(
        [(3 + 0.2 * 3 * TAU) % TAU, 3], abs=1e-4
    )  # across the seam
    assert abs(results["energy_residual"]).max() < 1e-5 * abs(results["energy_in.external.p"]).max()
    graded = femom.Simulation(
        torus(), [given([[3.0, 3.0]], [[0.2, 0, 0]])], femom.Prescribed(B=[0, 0, "1.5*(1 + 0.02*(x - 3))"]), order=2
    )
    run(graded, 10 * TAU, 1)
    assert everyone(graded)["position"][0, 1] - 3 == pytest.approx(-(0.2**2) / 2 * 0.02 * 10 * TAU, rel=0.01)


def test_a_flow_of_the_users_own():
    """A damped oscillator is linear, so W follows its fundamental matrix exactly."""
    law = femom.Law(G=lambda u, x, t: u, F=lambda u, x, t: [3 - x[0] - 0.2 * u[0]])
    arrays = {"position": [4.0], "momentum": [0.0], "moments": {"x_x": [0.01]}}
    simulation = femom.Simulation(
        ring(), [femom.Particles("p", degree=2, law=law, arrays=arrays)], order=2, momentum_dimensions=1
    )
    run(simulation, 4.0)
    frequency = np.sqrt(0.99)
    factor = np.exp(-0.4) * (np.cos(4 * frequency) + 0.1 / frequency * np.sin(4 * frequency))
    particle = everyone(simulation)
    assert (particle["position"][0, 0], particle["moment_x_x"][0]) == pytest.approx(
        (3 + factor, 0.01 * factor**2), rel=1e-4
    )


def test_walls_reflect_the_moments_too():
    """Free flight to a wall and back is the mirror image of free flight."""
    moments = {"x": [0.01], "uy": [0.02], "x_uy": [0.003], "ux_ux": [0.004]}
    results = []
    for length in (2.0, 8.0):
        simulation = femom.Simulation(
            femom.box_mesh([length, 3.0], [4, 4], jitter=0.2),
            [given([[1.5, 1.0]], [[0.5, 0.2]], 2, moments=moments)],
            femom.Prescribed(),
            order=2,
        )
        run(simulation, 2.0)
        results.append(everyone(simulation))
    bounced, free = results
    assert bounced["position"][0] == pytest.approx([1.5, 1.4]) and bounced["momentum"][0] == pytest.approx(
        [-0.5 * m, 0.2 * m, 0]
    )
    for name in (key for key in free if key.startswith("moment_")):
        assert bounced[name] == pytest.approx(free[name] * (-1) ** name.count("x"), abs=1e-14), name


@pytest.mark.parametrize(
    "mesh",
    [
        lambda: femom.load_mesh(ROOT / "meshes" / "disc.geo"),
        lambda: femom.load_mesh(ROOT / "meshes" / "l_shape.geo"),
        lambda: femom.box_mesh([1, 1, 1], [2, 2, 2], periodic=[True, False, False], jitter=0.2),
        lambda: femom.box_mesh([1, 1], [3, 3], quadrilateral=True, jitter=0.2),
    ],
    ids=["curved", "reentrant", "tetrahedra", "quadrilaterals"],
)
def test_no_particle_is_lost_at_walls_seams_or_rank_borders(mesh):
    gas = femom.Particles("p", count=600, loading="random", thermal_speed=0.5, **ELECTRONS)
    simulation = femom.Simulation(mesh(), [gas], femom.Prescribed(), order=2)
    before = everyone(simulation)
    results = run(simulation, 4.0, 2)
    after = everyone(simulation)
    assert after["id"].tolist() == before["id"].tolist() == np.unique(before["id"]).tolist()
    assert (after["position"] != before["position"]).any(axis=1).all()
    assert np.linalg.norm(after["momentum"], axis=1) == pytest.approx(np.linalg.norm(before["momentum"], axis=1))
    assert np.isfinite(simulation.evaluate("p.density", after["position"])).all() and len(set(results["p.count"])) == 1


def test_particles_on_vertices_seams_and_corners_are_all_loaded():
    points = np.indices((5, 5)).reshape(2, -1).T / 4
    for periodic in (False, True):
        simulation = femom.Simulation(
            femom.box_mesh([1, 1], [4, 4], periodic=periodic),
            [given(points, [[-0.3, -0.3]] * 25)],
            femom.Prescribed(),
            order=2,
        )
        run(simulation, 0.5, 1)
        expected = (points - 0.15) % 1 if periodic else abs(points - 0.15)
        assert everyone(simulation)["position"] == pytest.approx(expected)


@pytest.mark.parametrize("degree", [0, 2, 3])
def test_a_quiet_start_has_the_moments_of_the_profile(degree):
    species = electrons(
        "1 + 0.5*cos(x)", "p", femom.Particles, degree=degree, count=900, velocity=["0.2*cos(x)"], thermal_speed=0.1
    )
    simulation = femom.Simulation(ring(), [species], femom.Prescribed(), order=2, momentum_dimensions=1)
    results, particles = run(simulation, 1e-9, 1), everyone(simulation)
    mass = m * DENSITY * TAU
    assert len(particles["id"]) == pytest.approx(900, rel=0.1)
    assert results["p.mass"][0] == pytest.approx(mass, rel=1e-12) and results["momentum_x"][0] == pytest.approx(
        mass * 0.05, rel=1e-9
    )
    assert results["energy"][0] == pytest.approx(mass * (0.01 + 0.02) / 2, rel=1e-9 if degree else 3e-3)
    if degree:  # each piece is a box, whose own spread the particle carries
        side = TAU / len(np.unique(particles["position"].round(6)))
        assert particles["moment_x_x"] / particles["weight"] == pytest.approx(side**2 / 12, rel=0.01)


def test_random_loading_is_seeded_and_the_same_on_any_number_of_ranks():
    from mpi4py import MPI

    def momenta(seed, comm):
        species = femom.Particles(
            "p", count=4000, loading="random", seed=seed, thermal_speed=[0.1, 0.2, 0.3], **ELECTRONS
        )
        return everyone(femom.Simulation(torus(comm=comm), [species], femom.Prescribed(), order=2))["momentum"]

    first = momenta(1, None)
    assert (first == momenta(1, MPI.COMM_SELF)).all() and (first != momenta(2, None)).all()
    assert np.cov(first.T / m) == pytest.approx(np.diag([0.01, 0.04, 0.09]), rel=0.08, abs=0.003)


@pytest.mark.parametrize("units", ["si", "gaussian"])
def test_openpmd_output_is_valid_and_loads_again(shared_path, units):
    def simulation(**source):
        species = femom.Particles("e <1>", degree=2, charge=-2e-10, mass=3e-28, **source)
        return femom.Simulation(torus(), [species], femom.Prescribed(), order=2, units=units)

    first = simulation(count=300, density="1e9*(2 + sin(x))", thermal_speed=1e5)
    results = run(first, 1e-6, 1, shared_path)
    file = shared_path / "particles" / "openpmd_000001.h5"
    if world().rank == 0:
        checked = subprocess.run(
            [sys.executable, "-m", "openpmd_validator.check_h5", "-i", file],
            capture_output=True,
            text=True,
            env=dict(os.environ),
        )
        assert "Result: 0 Errors" in checked.stdout, checked.stdout + checked.stderr
    written, loaded = everyone(first, "e <1>"), everyone(simulation(file=file), "e <1>")
    for key, values in written.items():
        assert loaded[key] == pytest.approx(values, rel=1e-12, abs=0), key
    assert sorted(results.snapshot(particles="e <1>")["id"]) == written["id"].tolist()
    import h5py

    with h5py.File(file) as stored:  # in SI, whatever the case's units
        position = stored["data/1/particles/e__1_/position/x"]
        assert (position[:] * position.attrs["unitSI"]).max() == pytest.approx(
            TAU * (0.01 if units == "gaussian" else 1), rel=0.1
        )


def test_spreading_moments_and_an_unresolved_kernel_are_reported(recwarn):
    species = given([[3.0]], [[0.0]], 2, moments={"ux_ux": [m**2]})
    species.kernel_width = 0.3
    results = run(femom.Simulation(ring(), [species], femom.Prescribed(), order=2), 0.6)
    assert results["p.spread"] == pytest.approx(results["time"] / 0.3)
    messages = " ".join(str(each.message) for each in recwarn)
    assert world().rank or ("spread beyond the kernel" in messages and "largest cells resolve" in messages)


@pytest.mark.parametrize(
    "species, words",
    [
        (lambda: given([[9.0]], [[0.0]]), "1 of the 1 particles lie outside"),
        (lambda: given([[1.0, 2.0, 3.0]], [[0.0]]), "position must be numbers in the shape"),
        (lambda: given([[1.0]], [[0.0]], moments={"x": [1]}), "degree 0 has no moment"),
        (lambda: femom.Particles("p", count=10, kernel_width=0.01, **ELECTRONS), "Widen it"),
        (lambda: femom.Particles("p", count=10, law=femom.Law(G=["ux"], R=1)), "only for R = 0"),
        (lambda: femom.Particles("p", file=__file__, **ELECTRONS), "not a readable openPMD file"),
    ],
)
def test_bad_particles_are_refused(species, words):
    with pytest.raises(femom.InputError, match=words):
        run(femom.Simulation(femom.box_mesh([3.0], [8]), [species()], femom.Prescribed(), order=2), 0.1)
