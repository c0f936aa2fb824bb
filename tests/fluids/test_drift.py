"""A cold plasma that drifts through the mesh does not ripple."""

import numpy as np
import pytest
from support import TAU, assert_invariants, assert_same_columns, electrons, run

import femom


def drifting(cells, speed, fields=femom.Electrostatic, order=2, limiter=None, **box):
    """Cells of unit size, a plasma frequency of 1, and a faint disturbance of many wavelengths."""
    noise = "1e-6*(" + " + ".join(f"sin(7*{axis}^2 + x)" for axis in "xyz"[: len(cells)]) + ")"
    velocity = [f"{speed * share} + {speed}*{noise}" for share in (0.8, 0.5, 0.3)[: len(cells)]]
    mesh = femom.box_mesh(cells, cells, periodic=True, **box)
    fluid = electrons(velocity=velocity, limiter=limiter)
    return femom.Simulation(mesh, [fluid], fields(), order=order, momentum_dimensions=len(cells))


def ripple(simulation, end):
    results = run(simulation, end, 2)
    density = simulation.function("e.density").dat.data_ro
    comm = simulation.function("e.density").comm
    return max(comm.allgather(np.ptp(density) / density.mean())), results


@pytest.mark.filterwarnings("ignore:.*cells per wavelength")
@pytest.mark.two_ranks(slow=True)
@pytest.mark.parametrize(
    ("cells", "keys"),
    [
        ([6], {}),
        pytest.param([6], {"order": 4}, marks=pytest.mark.long),
        pytest.param([4, 3], {"jitter": 0.2}, marks=pytest.mark.long),
        pytest.param([4, 3], {"order": 3, "fields": femom.Maxwell}, marks=pytest.mark.long),
        pytest.param([4, 3], {"quadrilateral": True, "jitter": 0.2}, marks=pytest.mark.long),
        pytest.param([3, 3, 3], {}, marks=pytest.mark.long),
    ],
)
def test_a_drift_stays_smooth_where_the_bare_scheme_ripples(cells, keys):
    speed = 0.7 / (keys.get("order", 2) + 1) / (keys.get("order", 2) + 2)
    damped, results = ripple(drifting(cells, speed, **keys), 60.0)
    bare = ripple(drifting(cells, speed, limiter=False, **keys), 60.0)[0]
    assert damped < 2e-5 and bare > 30 * damped
    assert_invariants(results)


@pytest.mark.long
@pytest.mark.parametrize("order", [2, 3])
def test_the_damping_keeps_the_order(order):
    """A plasma oscillation of a finite size is carried along, and comes back after a period."""
    errors, x = [], np.linspace(0, TAU, 301)
    for cells in (16, 32, 64):
        mesh, fluid = femom.box_mesh([TAU], [cells], periodic=True), electrons(velocity=["0.5 + 0.2*sin(x)"])
        simulation = femom.Simulation(
            mesh, [fluid], femom.Electrostatic(), order=order, momentum_dimensions=1, step=0.005
        )
        run(simulation, TAU, 1)
        errors.append(np.std(simulation.evaluate("e.v_x", x) - 0.2 * np.sin(x - np.pi)))
    assert np.log2(errors[1] / errors[2]) > order + 0.7


@pytest.mark.long
def test_the_energy_that_is_damped_is_counted_and_the_run_resumes(tmp_path):
    def rough():
        mesh, fluid = femom.box_mesh([TAU], [6], periodic=True), electrons(velocity=["0.05 + 0.02*sin(2*x)"])
        return femom.Simulation(mesh, [fluid], femom.Electrostatic(), order=2, momentum_dimensions=1)

    whole = run(rough(), 4.0, 2)
    assert whole["energy_in.limiter.e"][-1] < whole["energy_residual"][-1] < 0  # that is the jumps' share
    run(rough(), 2.0, 1, tmp_path)
    assert_same_columns(whole, run(rough(), 4.0, 2, tmp_path, resume=True), 1e-12)
