"""Measuring in a process of its own, and printing tables.

The baseline imports this module beside another version of femom, so only its functions import private modules.
"""

import importlib
import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import femom

ROOT = Path(__file__).resolve().parent.parent
MARK = "RESULT "
CYCLE = 6  # steps of rk4 after which the mass solver's guess starts afresh
# dimension, cells along an axis, order: each has about 1e6 unknowns
TRIANGLES, TETRAHEDRA, PROTOTYPE = (2, 46, 4), (3, 8, 3), (2, 94, 2)


class Failed(RuntimeError):
    """A program ran, but did not reach the end of its problem."""


class Timing(NamedTuple):
    loop: float  # seconds
    process: float | None
    share: float  # of a core


def launched(command: Sequence[Any], folder: Any = None, given: bytes = b"") -> tuple[bytes, float, float]:
    """Run a program on one thread. Return its output, its seconds from start to exit, and its share of a core."""
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "PYTHONDONTWRITEBYTECODE": ""}  # a warm start has bytecode
    used, start = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]), time.perf_counter()
    done = subprocess.run(command, cwd=folder, env=environment, input=given, capture_output=True, check=False)
    seconds = time.perf_counter() - start
    if done.returncode:
        raise Failed(f"{command[0]} failed: {(done.stderr or done.stdout)[-1500:].decode(errors='replace').strip()}")
    return done.stdout, seconds, (sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - used) / seconds


def isolated(
    function: Callable[..., Any], *arguments: Any, ranks: int = 1, root: Path = ROOT, **environment: str
) -> Any:
    """Call a function of this package in a fresh process, or under MPI, and give what rank 0 returns.

    `root` is the folder with the `benchmarks` and the `femom` to import.
    """
    launcher = ["mpiexec", "--allow-run-as-root", "--oversubscribe", "-n", str(ranks)] * (ranks > 1)
    done = subprocess.run(
        [
            *launcher,
            sys.executable,
            "-m",
            "benchmarks.harness",
            json.dumps([function.__module__, function.__name__, arguments]),
        ],
        cwd=root,
        env={**os.environ, **environment},
        capture_output=True,
        text=True,
        check=False,
    )
    if done.returncode:
        raise RuntimeError(f"{function.__name__}{arguments} failed:\n{done.stderr[-3000:]}")
    return json.loads(done.stdout.rpartition(MARK)[2].splitlines()[0])


def timed(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def fastest(*functions: Callable[[], Any], rounds: int = 7) -> list[float]:
    """Each function's least time. They take turns, so that a busy machine slows them alike."""
    return [min(times[1:]) for times in zip(*([timed(each) for each in functions] for _ in range(rounds + 1)))]


def clock(owner: Any, name: str, spent: dict[str, float]) -> None:
    """From now on, add the time of a method's calls to `spent`."""
    function, spent[name] = getattr(owner, name), 0.0

    def clocked(*arguments: Any, **keywords: Any) -> Any:
        results = []
        spent[name] += timed(lambda: results.append(function(*arguments, **keywords)))
        return results[0]

    setattr(owner, name, clocked)


def fluid_operator(simulation: Any) -> Any:
    """The one kernel for the terms of the first species."""
    from femom.system.terms import by_action

    action = simulation._study.context.species[0].terms[0].action
    return action.operator(by_action(simulation._study.integrator.system.select())[action])


def evaluation(simulation: Any) -> Callable[[], None]:
    """A function that evaluates the rate of the present state, as a stage of a step does."""
    from femom.system.evaluation import Mode

    system = simulation._study.integrator.system
    program, rate = system.program(system.select(), Mode(stepping=True, native=True)), system.state.copy()
    return lambda: program(0.0, system.state, rate)


def unrecord(simulation: Any) -> SimpleNamespace:
    """Have each rate call the result's `fluid`, `curls` and `solve` from Python, so that they can be clocked."""
    from femom.codegen.program import Program

    field, operator = simulation._study.context.field, fluid_operator(simulation)
    kernels, record, loose = operator.parts, field.curl.record, field.mass.loose
    parts = SimpleNamespace(
        fluid=lambda *arguments: [kernel(*arguments) for kernel in kernels],
        curls=Program.__call__,
        solve=lambda load: (loose or field.mass.solve)(load),
    )

    def record_curls(program: Program, *places: Any) -> None:
        record(own := Program(), *places)
        program.python(lambda *arguments: parts.curls(own, *arguments))

    operator.parts = [lambda *arguments: parts.fluid(*arguments)]
    field.curl.record, field.mass.loose = record_curls, lambda load: parts.solve(load)
    simulation._study.integrator.system.recompile()
    return parts


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def table(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print(
            "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row) + " |",
            flush=True,
        )


def plasma(
    dimension: int,
    cells: int,
    order: int,
    relativistic: bool = True,
    degree: int = 2,
    comm: Any = None,
    **settings: Any,
) -> Any:
    """A nonlinear electromagnetic flow on an irregular periodic mesh, with all three momentum components."""
    mesh = femom.box_mesh([1.0] * dimension, [cells] * dimension, periodic=True, jitter=0.2, comm=comm)
    diagonal = "x + z" if dimension == 3 else "x"
    electrons = femom.Fluid(
        "electrons",
        degree=degree,
        charge=-1,
        mass=1,
        density=25,
        relativistic=relativistic,
        thermal_speed=1e-3 * (degree > 1),
        proper_velocity=["0.1*sin(2*pi*y) + 0.05*cos(2*pi*x)", "0.1*sin(2*pi*x)", f"0.1*sin(2*pi*({diagonal}))"],
    )
    return femom.Simulation(mesh, [electrons], order=order, **settings)


def device(dimension: int, cells: int, order: int) -> Any:
    """Two colliding species with a source, between a lossy dielectric and an absorbing wall, lit through a layer."""
    mesh = femom.box_mesh([1.0] * dimension, [cells] * dimension, regions={"glass": {"x": [0, 0.25]}})
    species = [
        femom.Fluid(
            name, closure="five-moment", charge=charge, mass=mass, density="4*sin(pi*y)^2 + 1", temperature=1e-3
        )
        for name, charge, mass in (("electrons", -1, 1), ("ions", 1, 25))
    ]
    return femom.Simulation(
        mesh,
        species,
        femom.Maxwell(antennas=[femom.Antenna("feed", current=[0, 0, "0.1*sin(9*t)*exp(-200*(x - 0.5)^2)"])]),
        materials={"glass": femom.Material(permittivity=4, conductivity=0.1, plasma=False)},
        boundaries={"left": femom.Boundary(fields="pml", thickness=0.2), "right": femom.Boundary(species="absorb")},
        collisions=[femom.Collision("friction", kind="relaxation", species=["electrons", "ions"], rate=0.5)],
        sources=[femom.Source("ionisation", species=["electrons", "ions"], rate=0.1, temperature=1e-3)],
        order=order,
    )


def mass_solver(simulation: Any) -> Any:
    """What solves for the rate of E within a step, and counts its solves and iterations."""
    from femom.fields.defect_correction import DefectCorrection

    context = simulation._study.context
    return correction.solves if (correction := context.first(DefectCorrection)) else context.field.mass.solver


def stepping(simulation: Any, steps: int, warm_up: int = 0) -> Callable[[], None]:
    """A function that takes so many whole steps, monitor and all."""
    integrator = simulation._study.integrator
    integrator.start(1.0)

    def advance(count: int = steps) -> None:
        for _ in range(count):
            integrator.step(1e6)

    advance(warm_up)
    return advance


if __name__ == "__main__":
    module, name, given = json.loads(sys.argv.pop())
    result = getattr(importlib.import_module(module), name)(*given)
    if os.environ.get("OMPI_COMM_WORLD_RANK", "0") == "0":
        print(MARK + json.dumps(result), flush=True)
