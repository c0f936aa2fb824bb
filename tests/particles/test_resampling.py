"""Particles that split and merge."""

import os
import pickle
import subprocess
from itertools import product
from math import comb

import numpy as np
import pytest
import support
from support import DENSITY, ELECTRONS, TAU, electrons, python_command, ring, run, warned
from vlasov_reference import STREAM_SPEED, STREAM_WIDTH, two_stream

import femom

q, m = ELECTRONS.values()


def everyone(simulation, name="p"):
    whole = support.everyone(simulation, name)
    assert len(np.unique(whole["id"])) == len(whole["id"]) and whole["weight"].min() > 0
    return whole


def names(dimension, momenta):
    return [*"xyz"[:dimension], *(f"u{axis}" for axis in "xyz"[:momenta])]


def powers(axes, degree):
    return [each for each in product(range(degree + 1), repeat=axes) if sum(each) <= degree]


def key(axes, power):
    return "_".join(name for name, count in zip(axes, power) for _ in range(count))


def sum_of_moments(particles, axes, degree, origin):
    """Those of all particles together, about one point."""
    dimension = particles["position"].shape[1]
    centres = np.column_stack([particles["position"], particles["momentum"][:, : len(axes) - dimension]]) - origin
    return np.array(
        [
            sum(
                particles[f"moment_{key(axes, own)}" if any(own) else "weight"]
                @ (centres ** np.subtract(power, own)).prod(axis=1)
                * np.prod([comb(*pair) for pair in zip(power, own)])
                for own in product(*(range(count + 1) for count in power))
            )
            for power in powers(len(axes), degree)
        ]
    )


def cloud(centre, widths):
    """Points [point, axis] of a skewed and curved bunch."""
    draws = np.random.default_rng(1).uniform(-1, 1, (4000, len(centre)))
    draws += 0.25 * np.roll(draws, 1, axis=1) ** 2 + 0.3 * np.roll(draws, -1, axis=1)
    return centre + draws * widths


def cloud_moments(points, degree, origin):
    return np.array([((points - origin) ** power).prod(axis=1).mean() for power in powers(len(origin), degree)])


def as_particle(points, centre, dimension, degree, **keys):
    axes = names(dimension, len(centre) - dimension)
    moments = dict(zip([key(axes, each) for each in powers(len(axes), degree)], cloud_moments(points, degree, centre)))
    arrays = {"position": [centre[:dimension]], "momentum": [centre[dimension:]], "weight": [moments.pop("")]}
    arrays["moments"] = {name: [value] for name, value in moments.items()}
    return femom.Particles("p", degree=degree, arrays=arrays, resample=True, **ELECTRONS, **keys)


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("degree", "dimension", "momenta"),
    [(2, 2, 3), (3, 1, 2), (4, 1, 1), pytest.param(3, 3, 3, marks=pytest.mark.long)],
)
def test_the_pieces_of_a_bunch_in_free_flight_keep_its_moments(degree, dimension, momenta):
    centre = np.array([3.0] * dimension + [0.3] * momenta)
    points = cloud(centre, [0.3] * dimension + [0.2 * m] * momenta)
    species = as_particle(points, centre, dimension, degree, kernel_width=0.45)
    mesh = femom.box_mesh([TAU] * dimension, [8] * dimension, periodic=True)
    simulation = femom.Simulation(mesh, [species], femom.Prescribed(), momentum_dimensions=momenta)
    results = run(simulation, 6.0, 3)
    points[:, :dimension] += 6.0 * points[:, dimension : 2 * dimension] / m
    found = sum_of_moments(everyone(simulation), names(dimension, momenta), degree, centre)
    assert found == pytest.approx(cloud_moments(points, degree, centre), rel=1e-9, abs=1e-12)
    assert results["p.count"][-1] == results["p.splits"][-1] + 1 >= 3**dimension
    assert results["p.spread"][-1] < 1


def test_a_particle_of_degree_one_follows_its_mean():
    arrays = {"position": [1.0], "momentum": [0.0], "weight": [2.0], "moments": {"ux": [2 * 0.1 * m]}}
    species = femom.Particles("p", degree=1, arrays=arrays, resample=True, **ELECTRONS)
    simulation = femom.Simulation(ring(16), [species], femom.Prescribed(), momentum_dimensions=1, step=0.1)
    results = run(simulation, 20.0)
    assert results["p.spread"][-1] < 1 and not results["energy_residual"].any()
    assert sum_of_moments(everyone(simulation), ["x", "ux"], 1, 0) == pytest.approx([2, 0.2 * m, 6])


def test_a_relativistic_bunch_splits_until_its_energy_is_right():
    centre = np.array([3.0, m, 0.5 * m])
    points = cloud(centre, [0.05, 1.5 * m, 1.5 * m])
    species = as_particle(points, centre, 1, 2, relativistic=True)
    simulation = femom.Simulation(ring(), [species], femom.Prescribed(), momentum_dimensions=2)
    with warned("the energy has changed"):
        energy = run(simulation, 0.01, 1)["p.energy"]
    errors = abs(energy / (np.sqrt(m**2 + (points[:, 1:] ** 2).sum(axis=1)).mean() - m) - 1)
    assert errors[-1] < 0.01 and errors[-1] < errors[0] / 3
    found = sum_of_moments(everyone(simulation), ["x", "ux", "uy"], 2, centre)
    assert found[:6] == pytest.approx(cloud_moments(points, 2, centre)[:6], rel=1e-10)  # those in the momentum


@pytest.mark.two_ranks
def test_no_piece_ends_up_beyond_a_wall():
    centre = np.array([0.02, 0.03, 0.0, 0.0])
    points = cloud(centre, [0.5, 0.5, 0.1, 0.1])
    species = as_particle(points, centre, 2, 2, kernel_width=0.12)
    mesh = femom.box_mesh([2, 2], [8, 8])
    simulation = femom.Simulation(mesh, [species], femom.Prescribed(), momentum_dimensions=2)
    with warned("spread beyond"):
        run(simulation, 1e-9, 1)
    particles = everyone(simulation)
    assert len(particles["id"]) > 8 and particles["position"].min() > 0
    found = sum_of_moments(particles, names(2, 2), 2, centre)
    assert found == pytest.approx(cloud_moments(points, 2, centre), abs=1e-9)


def test_moments_of_no_distribution_are_repaired_and_counted():
    arrays = {"position": [3.0], "momentum": [1.0], "moments": {"x_x": [-0.1], "ux_ux": [0.01]}}
    species = femom.Particles("p", degree=2, arrays=arrays, resample=True, kernel_width=0.4, **ELECTRONS)
    results = run(femom.Simulation(ring(), [species], femom.Prescribed(), momentum_dimensions=1), 0.1, 1)
    assert (results["p.count"][-1], results["p.repairs"][-1]) == (1, 1)
    assert results["p.energy"] == pytest.approx(1.01 / (2 * m), rel=1e-13)


@pytest.mark.two_ranks
@pytest.mark.parametrize(("degree", "relativistic"), [(0, True), (0, False), (2, True), (1, True), (3, False)])
def test_merging_keeps_mass_momentum_and_energy(degree, relativistic):
    rng, count = np.random.default_rng(0), 3000
    momenta = m * (rng.normal(size=(count, 2)) * [0.6, 0.3] + [2, 0])
    weights = rng.uniform(0.01, 1, count) ** 3
    arrays = {"position": rng.uniform(0, TAU, count), "momentum": momenta, "weight": weights}
    offsets = m * rng.normal(size=count) * 0.1 * (degree == 1)
    arrays["moments"] = {"uy": weights * offsets} if degree else {}
    keys = {"degree": degree, "relativistic": relativistic, "resample": True, "max_count": 1000}
    species = femom.Particles("p", arrays=arrays, **keys, **ELECTRONS)
    simulation = femom.Simulation(ring(), [species], femom.Prescribed(), momentum_dimensions=2)
    results = run(simulation, 1e-3, 1)
    squares = (momenta**2).sum(axis=1)
    energy = weights @ (np.sqrt(m**2 + squares) - m if relativistic else squares / (2 * m))
    energy += weights @ (offsets * momenta[:, 1] / np.sqrt(m**2 + squares))
    expected = {"p.mass": m * weights.sum(), "p.energy": energy, "momentum_x": weights @ momenta[:, 0]}
    for name, value in (expected | {"momentum_y": weights @ (momenta[:, 1] + offsets)}).items():
        assert results[name][-1] == pytest.approx(value, rel=1e-12), name
    assert 850 < len(everyone(simulation)["id"]) == count - results["p.merges"][-1] <= 1000
    # Neighbours merge, so the shape survives: were they chosen at random, this would be off by tens of per cent.
    if not degree:
        particles = everyone(simulation)
        tail = particles["weight"] @ (particles["momentum"][:, 0] - 2 * m) ** 4
        assert tail == pytest.approx(weights @ (momenta[:, 0] - 2 * m) ** 4, rel=0.03)


def test_nothing_merges_within_the_budget_and_a_budget_out_of_reach_is_reported():
    def results(most):
        species = electrons(name="p", kind=femom.Particles, count=200, velocity=[1], resample=True, max_count=most)
        return run(femom.Simulation(ring(), [species], femom.Prescribed(), momentum_dimensions=1), 1.0, 2)

    assert results(200)["p.merges"][-1] == 0
    with warned("more than its max_count of 5,"):
        assert results(5)["p.count"][-1] > 5


def test_keys():
    for keys in ({"resample": "yes"}, {"resample": True, "max_count": 0}):
        with pytest.raises(femom.InputError, match=f"species.p.{list(keys)[-1]}"):
            femom.Particles("p", count=10, **keys, **ELECTRONS)
    with warned("max_count has no effect"):
        femom.Simulation(ring(), [femom.Particles("p", count=99, max_count=9, **ELECTRONS)], momentum_dimensions=1)


def streams(cells, fields, **keys):
    keys = {"kind": femom.Particles, "degree": 2, "count": 1000, "thermal_speed": STREAM_WIDTH, "resample": True} | keys
    drifts = {"a": STREAM_SPEED, "b": -STREAM_SPEED}
    species = [electrons("(1 + 0.01*cos(x/2))/2", name, velocity=[v], **keys) for name, v in drifts.items()]
    return femom.Simulation(ring(cells, 2 * TAU), species, fields, momentum_dimensions=1)


@pytest.mark.parametrize(
    ("fields", "keys"),
    [
        (femom.Maxwell(), {"max_count": 3000}),
        *(
            pytest.param(femom.Electrostatic(), each, marks=pytest.mark.long)
            for each in ({}, {"degree": 4, "max_count": 3000})
        ),
    ],
)
def test_two_streams_saturate_as_in_a_vlasov_solver(fields, keys):
    expected = m * DENSITY * two_stream()[1]
    with warned():
        results = run(streams(64, fields, **keys), 40.0, 80)
    assert abs(results["energy_electric"] - expected).max() < 0.05 * expected.max()
    assert results["gauss_residual"].max() < 1e-11
    assert abs(results["energy_residual"]).max() < 1e-4 * results["energy"][0]
    assert results["a.merges"][-1] > 0 and results["a.count"].max() <= keys.get("max_count", 20_000)


SCRIPT = """
import pickle, sys, femom
out, until = sys.argv[1], float(sys.argv[2])
keys = dict(charge=-2.0, mass=3.0, density=0.375, resample=True, relativistic=True, thermal_speed=0.15)
species = [
    femom.Particles("p", degree=2, count=600, max_count=900, proper_velocity=["0.9*sin(x)", 0.3], **keys),
    femom.Particles("q", count=2000, max_count=1500, **keys),
]
mesh = femom.box_mesh([6.283185307179586, 3], [6, 3], periodic=[True, False])
simulation = femom.Simulation(mesh, species, order=2, momentum_dimensions=2)
results = simulation.run(until, out, every=1, resume=len(sys.argv) > 3, progress=False)
shares = mesh.comm.gather([simulation.particles(name) for name in "pq"])
if mesh.comm.rank == 0:
    pickle.dump((shares, results.diagnostics), open(out + ".pickle", "wb"))
"""


@pytest.mark.long
def test_two_ranks_and_a_checkpoint_give_the_same_particles(tmp_path):
    def finished(folder, *legs):
        for k, (ranks, until) in enumerate(legs):
            command = python_command("-c", SCRIPT, tmp_path / folder, until, *["resume"] * bool(k), ranks=ranks)
            subprocess.run(command, check=True, timeout=400, env=dict(os.environ))
        shares, columns = pickle.loads((tmp_path / f"{folder}.pickle").read_bytes())
        whole = [{key: np.concatenate([each[k][key] for each in shares]) for key in shares[0][k]} for k in (0, 1)]
        return [{key: values[np.argsort(each["id"])] for key, values in each.items()} for each in whole], columns

    (first, columns), (second, _) = finished("one", (1, 6)), finished("two", (2, 3), (1, 4), (2, 6))
    assert min(columns[name][-1] - columns[name][3] for name in ("p.splits", "p.merges")) > 100
    assert columns["q.merges"][-1] > 100 and columns["gauss_residual"].max() < 1e-11
    for a, b in zip(first, second):
        assert np.array_equal(a["id"], b["id"])
        for name in a:
            assert abs(a[name] - b[name]).max() <= 1e-7 * abs(a[name]).max(), name
