"""Values at many points."""

import numpy as np
import pytest
from support import electrons

import femom


def test_many_points_on_quadrilaterals_give_what_a_few_at_a_time_do():
    mesh = femom.box_mesh([1.0, 2.0], [2, 3], quadrilateral=True, jitter=0.2, periodic=True)
    fields = femom.Maxwell(E=["sin(pi*y)", "cos(2*pi*x)", "sin(2*pi*x)"], B=["sin(pi*y)", 0, "cos(2*pi*x + pi*y)"])
    simulation = femom.Simulation(mesh, [electrons(velocity=["0.1*sin(pi*y)"])], fields, order=4)
    points = np.random.default_rng(0).uniform(0, [1, 2], (1100, 2))
    for name in ("Ex", "Ez", "Bx", "Bz", "e.v_x"):
        assert simulation.evaluate(name, points)[:20] == pytest.approx(
            simulation.evaluate(name, points[:20]), abs=1e-12
        )
