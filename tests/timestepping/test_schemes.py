"""The time schemes, and PETSc's options."""

import numpy as np
import pytest
from support import assert_invariants, electrons, measured_frequency, ring, run

import femom

pytestmark = pytest.mark.two_ranks


def oscillation(length=2 * np.pi, speed=0.2, **settings):
    k = 2 * np.pi / length
    fluid = electrons(relativistic=True, velocity=[f"{speed}*sin({k}*x)", f"{speed}*cos({k}*x)"])
    return femom.Simulation(ring(8, length), [fluid], momentum_dimensions=2, **{"order": 2, **settings})


@pytest.mark.parametrize("scheme, order, margin", [("rk3", 3, 0.25), ("rk4", 4, 0.25), ("imex", 4, 0.15)])
def test_each_scheme_has_its_order(scheme, order, margin):
    study = femom.converge(oscillation(scheme=scheme, step=0.05, order=3), 1.0, refine="step")
    for name in ("Ex", "Ey", "e.v_y"):
        assert study.orders[name] == pytest.approx(order, abs=margin)


def test_the_adaptive_scheme_has_its_order_and_follows_its_tolerance():
    x = np.linspace(0, 6, 20)

    def field(**settings):
        simulation = oscillation(order=3, **settings)
        return run(simulation, 2.0, 1).record["steps"], simulation.evaluate("Ey", x)

    exact = field(step=0.002)[1]
    (few, loose), (many, tight) = (field(scheme="adaptive", tolerance=tolerance) for tolerance in (1e-6, 1e-10))
    assert few < many and abs(tight - exact).max() < 1e-9 < abs(loose - exact).max() < 1e-5
    errors = [
        abs(field(scheme="adaptive", step=step, petsc_options={"ts_adapt_type": "none"})[1] - exact).max()
        for step in (0.05, 0.025)
    ]
    assert np.log2(errors[0] / errors[1]) > 4.8


def test_imex_steps_far_past_the_light_limit_with_one_factorisation():
    explicit = oscillation(length=0.2, speed=1e-8)
    light_limit = explicit._study.integrator.limits().stable * explicit._study.context.scales.time
    implicit = oscillation(length=0.2, speed=1e-8, scheme="imex")
    stage = implicit._study.integrator.stepper.stage
    results = run(implicit, 20.0, 40, probes={"a": [0.03]})
    assert 20.0 / results.record["steps"] > 20 * light_limit
    assert measured_frequency(results, "a.Ex", 1, 1e-4) == pytest.approx(1, abs=1e-4)
    assert implicit._study.integrator.stepper.stage is stage and stage.preconditioner.factorisations == 1
    assert_invariants(results)


@pytest.mark.parametrize("dimension, order", [(1, 4), (2, 2), (3, 2)])
def test_the_automatic_step_is_stable_and_near_the_limit(dimension, order):
    mesh = femom.box_mesh([1.0] * dimension, [[8], [4, 4], [2, 2, 2]][dimension - 1], jitter=0.2)
    fields = femom.Maxwell(E=[0, 0, "step(x - 0.4)*sin(40*x + 30*y)"])
    results = run(femom.Simulation(mesh, [], fields, order=order), 8.0, 1)
    assert results["energy"][-1] < results["energy"][0]
    with pytest.raises(femom.Breakdown, match="too large a time step"):
        run(femom.Simulation(mesh, [], fields, order=order, step=1.25 * 8.0 / results.record["steps"]), 8.0, 1)


def test_petsc_options_pass_through_and_stay_with_their_simulation():
    midpoint, plain = (
        oscillation(petsc_options={"ts_rk_type": "2b", "mass_ksp_type": "cg"}, step=0.02),
        oscillation(step=0.02),
    )
    for simulation in (midpoint, plain, midpoint):
        run(simulation, simulation.time + 0.2, 1)
    assert (midpoint._study.integrator.stepper.evaluations, plain._study.integrator.stepper.evaluations) == (40, 40)
    iterative, direct = (each._study.context.field.mass.solver for each in (midpoint, plain))
    assert iterative.iterations > 0 == direct.iterations


@pytest.mark.parametrize("options, words", [({"ts_rk_typo": 3}, "ts_rk_typo"), ({"ts_type": "magic"}, "magic")])
def test_bad_petsc_options_are_refused(options, words):
    with pytest.raises(femom.InputError, match=words):
        run(oscillation(petsc_options=options), 0.1)


def test_rows_fall_exactly_on_their_times():
    assert oscillation().run(0.75, every=0.1, progress=False)["time"].tolist() == [
        0,
        0.1,
        0.2,
        0.3,
        0.4,
        0.5,
        0.6,
        0.7,
        0.75,
    ]


def test_the_stable_step_passes_over_oscillations_and_keeps_a_slow_wave():
    """A whistler at a thirtieth of the plasma frequency, whose root solves k² = ω² + ω/(Ω − ω)."""
    k, cyclotron = 0.25, 0.5
    frequency = min(np.roots([-1, cyclotron, 1 + k * k, -k * k * cyclotron]), key=abs)

    def whistler(**settings):
        wave = [0, f"1e-6*cos({k}*x)", f"1e-6*sin({k}*x)"]
        fields = femom.Maxwell(B=wave, external_B=[1.5 * cyclotron])
        return femom.Simulation(ring(6, 2 * np.pi / k), [electrons()], fields, order=3, **settings)

    assert 'step = "stable" is' in whistler().describe() and 'step = "stable"' not in whistler(step="stable").describe()
    usual, fast = (run(whistler(**each), 200, 100, probes={"a": [1.0]}) for each in ({}, {"step": "stable"}))
    assert fast.record["steps"] < usual.record["steps"] / 3
    assert measured_frequency(fast, "a.By", frequency).real == pytest.approx(frequency, rel=1e-3)
    assert_invariants(fast)
