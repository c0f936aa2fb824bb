"""Particles that gather on one rank are worked on by all."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from support import TAU, assert_same_columns, electrons, everyone, run, world

import femom
from femom.particles.load_balancing import LEAST_TRANSFER, TOLERATED, loans


@given(st.lists(st.integers(0, 10**6), min_size=1, max_size=12))
def test_loans_even_out_any_counts(counts):
    work, planned = list(counts), loans(counts)
    for lender, borrower, size in planned:
        work[lender] -= size
        work[borrower] += size
    assert max(work) <= max(TOLERATED * (np.mean(counts) + 1), np.mean(counts) + LEAST_TRANSFER * len(counts))
    assert not {each[0] for each in planned} & {each[1] for each in planned}


@pytest.mark.two_ranks
@pytest.mark.parametrize("scheme, dimension, degree", [("leapfrog", 2, 0), ("rk4", 1, 0), ("rk4", 2, 1)])
def test_a_bunch_that_gathers_is_shared_and_agrees_with_one_rank(scheme, dimension, degree):
    """An even plasma is swept across a periodic seam and into a well, which lies within one rank's cells."""

    def outcome(comm):
        mesh = femom.box_mesh([TAU, 1.0][:dimension], [12, 2][:dimension], periodic=True, comm=comm)
        keys = {"count": 6000, "degree": degree, "loading": "random", "thermal_speed": 0.02, "relativistic": True}
        species = electrons("0.01", "p", femom.Particles, **keys)
        fields = femom.Maxwell(external_E=["0.75*sin(x - 1.5)"])
        simulation = femom.Simulation(mesh, [species], fields, order=2, scheme=scheme, step=0.05)
        run(simulation, 2.9, 1)
        balancer = simulation._study.context.species[0].loops.balancer
        balancer.worked = 0
        results = run(simulation, 3.0, 1)
        owned, worked = np.array(comm.allgather([len(simulation.particles("p")["id"]), balancer.worked])).T
        return results, everyone(simulation), owned / owned.sum(), worked / worked.mean()

    results, particles, owned, worked = outcome(world())
    assert owned.max() > 0.7 and worked.max() < 1.01
    if world().size > 1:
        alone, same, _, _ = outcome(MPI.COMM_SELF)
        assert_same_columns(alone, results, 1e-9)
        for name, values in same.items():
            assert particles[name] == pytest.approx(values, abs=1e-10), name
