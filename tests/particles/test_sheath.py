"""The energy of particles beside walls that absorb them."""

import pytest
from support import assert_invariants, assert_same_columns, electrons, run, world

import femom


def slab(bias=-0.02, fields=femom.Electrostatic, dimension=1, word="absorb", comm=None):
    """32 Debye lengths on 16 cells. The temperature over the charge is 0.00375."""
    sizes, cells = [1.6, 0.2][:dimension], [16, 2][:dimension]
    mesh = femom.box_mesh(sizes, cells, periodic=[False, True][:dimension], jitter=0.2, comm=comm)
    species = [
        electrons(kind=femom.Particles, thermal_speed=0.05, count=2000 * dimension**3),
        femom.Fluid("i", charge=2, mass=300, density=0.75),
    ]
    walls = {"left": femom.Boundary(species=word, potential=bias), "right": femom.Boundary(species=word)}
    return femom.Simulation(mesh, species, fields(background="none"), boundaries=walls, momentum_dimensions=dimension)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        pytest.param({"bias": 0, "fields": femom.Maxwell}, marks=pytest.mark.long),
        pytest.param({"dimension": 2}, marks=pytest.mark.long),
    ],
    ids=["biased", "maxwell", "plane"],
)
def test_the_budget_of_a_sheath_closes(keys):
    results = run(slab(**keys), 20.0)
    assert results["e.mass"][-1] < 0.9 * results["e.mass"][0]
    assert abs(results["energy_residual"]).max() < 0.005 * results["e.energy"][0]
    assert_invariants(results, 1e-10)


@pytest.mark.two_ranks(slow=True)
def test_a_sheath_is_the_same_on_any_ranks_and_through_a_checkpoint(shared_path):
    from mpi4py import MPI

    run(slab(), 2.0, 2, shared_path)
    resumed = run(slab(), 4.0, 4, shared_path, resume=True)
    assert_same_columns(run(slab(comm=MPI.COMM_SELF), 4.0, 4), resumed, 1e-8)
    world().barrier()


def test_a_wall_gets_the_energy_that_a_beam_has_when_it_arrives():
    """Cold particles fall from the middle of a fixed space charge onto the walls, and gain q ρ (L² − 4 x²)/8."""
    beam = femom.Particles("p", charge=2, mass=3, density="1e-6*(abs(x - 1) < 0.5)", count=200)
    fixed = femom.Fluid("i", charge=1, mass=1e12, density=0.4)
    simulation = femom.Simulation(
        femom.box_mesh([2.0], [24]),
        [beam, fixed],
        femom.Electrostatic(background="none"),
        boundaries={"default": femom.Boundary(species="open")},
        momentum_dimensions=1,
    )
    results = run(simulation, 16.0, 2)
    assert results["p.mass"][-1] == 0
    assert results["energy_in.default.p"][-1] == pytest.approx(-1e-6 * 0.4 * (1 - 1 / 12), rel=0.003)
