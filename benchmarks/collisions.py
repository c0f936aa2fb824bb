"""What collisions and implicit oscillations add to the cost of a step."""

import time
from typing import Any

import femom
from benchmarks.harness import stepping, table

CASES: dict[str, dict[str, Any]] = {
    "none": {},
    "slow collisions, explicit": {"rate": 0.1},
    "stiff collisions, implicit": {"rate": 1e7},
    "implicit oscillations": {"implicit_oscillations": True},
}


def _plasma(rate: float = 0, **settings: Any) -> Any:
    """Ten-moment electrons and ions on 512 triangles, each relaxing at a rate that follows its thermal speed."""
    keys = {"closure": "warm", "degree": 2, "density": "25*(1 + 0.1*cos(2*pi*x)*cos(2*pi*y))", "temperature": 0.01}
    species = [femom.Fluid("e", charge=-1, mass=1, **keys), femom.Fluid("i", charge=1, mass=25, **keys)]
    collisions = [femom.Collision(name, kind="relaxation", species=name, rate=f"{rate}*thermal_speed") for name in "ei"]
    mesh, fields = femom.box_mesh([1.0, 1.0], [16, 16], periodic=True, jitter=0.2), femom.Maxwell(B=[0, 0, 1])
    return femom.Simulation(mesh, species, fields, collisions=collisions if rate else [], **settings)


def report() -> None:
    simulations = [_plasma(**keys) for keys in CASES.values()]
    advances, seconds = [stepping(each, 5, warm_up=3) for each in simulations], [float("inf")] * len(CASES)
    for _ in range(3):
        for k, advance in enumerate(advances):
            start = time.process_time()
            advance()
            seconds[k] = min(seconds[k], time.process_time() - start)
    steps = [each._study.integrator.clock.last_step for each in simulations]
    rows = [[name, spent / seconds[0], step / steps[0]] for name, spent, step in zip(CASES, seconds, steps)]
    table("Collisions", ["terms", "time of a step, relative", "length of a step, relative"], rows)
