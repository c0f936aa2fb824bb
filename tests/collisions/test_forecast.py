"""The forecast follows what a background gas does to a fluid of the exact closure."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import electrons, ring, run

import femom


def in_gas(fluid, rate, temperature=None, cells=16, **keys):
    air = femom.Collision("air", kind="gas", species=["e"], rate=rate, temperature=temperature)
    return femom.Simulation(
        ring(cells), [fluid], femom.Electrostatic(), collisions=[air], momentum_dimensions=1, **keys
    )


@pytest.mark.parametrize(
    ("speed", "drag"), [(1.5, 1), (2.5, 1), *(pytest.param(*each, marks=pytest.mark.long) for each in ((3, 2), (5, 4)))]
)
def test_drag_delays_or_prevents_wave_breaking(speed, drag):
    """The sheet at x = π is followed."""
    forecast = in_gas(electrons(velocity=[f"{speed}*sin(x)"]), drag, order=4).forecast()
    sheet = solve_ivp(
        lambda t, y: [y[1], 1 - y[0] - drag * y[1]], (0, 10), [1, -speed], events=lambda t, y: y[0], rtol=1e-9
    )
    assert forecast.trusted_until == pytest.approx(min(sheet.t_events[0], default=np.inf), rel=0.01)


@pytest.mark.long
@pytest.mark.two_ranks
@pytest.mark.filterwarnings("ignore:the end time")
@pytest.mark.parametrize(("start", "rate", "final"), [(0, 0.05, 0.1), (0.1, 0.3, 0.1), (0.05, 0.02, 0.2)])
def test_the_forecast_holds_while_a_gas_heats_and_drags(start, rate, final):
    fluid = electrons("1 + 0.01*cos(x)", degree=2, thermal_speed=start)
    simulation = in_gas(fluid, rate, 3 * final**2)
    forecast = simulation.forecast()
    with pytest.raises(femom.Breakdown) as stop:
        run(simulation, 3 * forecast.trusted_until, 1)
    assert stop.value.cause == "spurious instability" and 0.5 < stop.value.time / forecast.trusted_until < 2


@pytest.mark.long
def test_a_cold_gas_ends_the_spurious_growth():
    fluid = electrons("1 + 0.01*cos(x)", degree=2, thermal_speed=0.1)
    assert "leaves out" in str(in_gas(fluid, "0.3*t").forecast())
    assert in_gas(fluid, 1e-6).forecast().trusted_until < 30
    simulation = in_gas(fluid, 0.3)
    assert simulation.forecast().cause is None and not simulation.forecast().partial
    assert run(simulation, 100.0, 1).record["status"] == "finished"
