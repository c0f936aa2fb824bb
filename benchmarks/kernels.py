"""The tuned path against assembly, the parts of an evaluation, the mass solvers, and compilation."""

import tempfile
from typing import Any

import numpy as np

from benchmarks import machine
from benchmarks.harness import fastest, isolated, plasma, stepping, table, timed

# dimension, cells along an axis, order: each has about 1e6 unknowns
TRIANGLES, TETRAHEDRA, PROTOTYPE = (2, 46, 4), (3, 8, 3), (2, 94, 2)
NAMES = {TRIANGLES: "p = 4 triangles", TETRAHEDRA: "p = 3 tetrahedra", PROTOTYPE: "p = 2 triangles"}


def _parts(simulation: Any) -> dict[str, Any]:
    system, state = simulation._system, simulation._evolution.state
    fluid, block, rate = system.species[0], system.blocks[0], np.zeros_like(state)
    system.load(0.0, state)
    return {
        "fluid": lambda: fluid.operator(0.0, state[block], rate[block]),
        "whole": lambda: system.rate(0.0, state, rate),
    }


def _clocked(owner: Any, name: str, spent: dict[str, float]) -> None:
    function, spent[name] = getattr(owner, name), 0.0

    def clocked(*arguments: Any, **keywords: Any) -> Any:
        results = []
        spent[name] += timed(lambda: results.append(function(*arguments, **keywords)))
        return results[0]

    setattr(owner, name, clocked)


def compare(dimension: int, cells: int, order: int, relativistic: bool) -> dict[str, float]:
    tuned, plain = (plasma(dimension, cells, order, relativistic, kernels=kind) for kind in ("tuned", "assembled"))
    assembly, system = plain._system.species[0].operator, tuned._system
    steps = fastest(stepping(tuned, 6, warm_up=2), stepping(plain, 6, warm_up=2), rounds=2)
    space, vector = system.fields.mass.space, np.ones(system.fields.mass.space.size)
    # The baseline is Firedrake's two assemblies alone, without the inverse mass that the tuned kernel includes.
    fluid, assembled, mass = fastest(
        _parts(tuned)["fluid"],
        lambda: (assembly._rate(), assembly._current()),
        lambda: system.fields.mass.times(vector),
    )
    spent: dict[str, float] = {}
    for owner, name in ((system.species[0], "operator"), (system.fields.mass, "solve"), (system.fields, "rate")):
        _clocked(owner, name, spent)
    whole = timed(stepping(tuned, 40))
    peak = np.array(machine.peaks())
    return {
        "unknowns": tuned.unknowns,
        "fluid": fluid,
        "assembled": assembled,
        "step": steps[0] / 6,
        "plain step": steps[1] / 6,
        "shares": [
            spent["operator"] / whole,
            spent["solve"] / whole,
            (spent["rate"] - spent["solve"]) / whole,
            1 - (spent["operator"] + spent["rate"]) / whole,
        ],
        "peaks": peak.tolist(),
        "fluid of peak": (machine.fluid_work(system.species[0]) / peak / fluid).tolist(),
        "mass of peak": (machine.mass_work(space) / peak / mass).tolist(),
    }  # type: ignore[dict-item]


def overhead() -> list[float]:
    """On eight triangles of the lowest order, nearly all of an evaluation is overhead."""
    return fastest(
        *(_parts(plasma(2, 2, 1, degree=0, kernels=kind))["whole"] for kind in ("tuned", "assembled")), rounds=300
    )


def report() -> None:
    cases = [(case, relativistic) for case in (TRIANGLES, TETRAHEDRA) for relativistic in (False, True)] + [
        (PROTOTYPE, False)
    ]
    results = {
        NAMES[case] + ", relativistic" * relativistic: isolated(compare, *case, relativistic)
        for case, relativistic in cases
    }
    table(
        "Tuned against assembled, N = 2, in ns per unknown and evaluation",
        ["case", "unknowns", "fluid, tuned", "assembled", "ratio", "whole step, tuned", "assembled", "ratio"],
        [
            [
                name,
                r["unknowns"],
                *(1e9 * r[key] / r["unknowns"] for key in ("fluid", "assembled")),
                r["assembled"] / r["fluid"],
                *(1e9 * r[key] / 4 / r["unknowns"] for key in ("step", "plain step")),
                r["plain step"] / r["step"],
            ]
            for name, r in results.items()
        ],
    )
    table(
        "Shares of a tuned step, and of one core's peaks",
        [
            "case",
            "fluid",
            "mass solve",
            "curls",
            "TS, Python, monitor",
            "fluid: flops, bandwidth",
            "mass: flops, bandwidth",
        ],
        [
            [
                name,
                *(f"{share:.0%}" for share in r["shares"]),
                *(f"{r[key][0]:.0%}, {r[key][1]:.0%}" for key in ("fluid of peak", "mass of peak")),
            ]
            for name, r in results.items()
        ],
    )
    flops, bandwidth = np.max([r["peaks"] for r in results.values()], axis=0)
    tuned, plain = isolated(overhead)
    print(f"\nPeaks of one core: {flops / 1e9:.3g} Gflop/s and {bandwidth / 1e9:.3g} GB/s.")
    print(
        f"An evaluation on a tiny mesh: {tuned * 1e6:.3g} µs tuned, {plain * 1e6:.3g} µs assembled, "
        f"ratio {plain / tuned:.3g}."
    )


SOLVERS = {
    "Cholesky": {"solver": "direct"},
    "CG, cell inverses, recycled guess": {"solver": "iterative"},
    "the same without the guess": {"solver": "iterative", "petsc_options": {"mass_ksp_guess_fischer_model": "1,1"}},
    "Chebyshev, cell inverses, recycled guess": {
        "solver": "iterative",
        "petsc_options": {
            "mass_ksp_type": "chebyshev",
            "mass_ksp_norm_type": "preconditioned",
            "mass_ksp_chebyshev_esteig": "0.9,0,0,1.1",
            "mass_ksp_chebyshev_esteig_steps": 40,
        },
    },
    "CG, assembled ICC, recycled guess": {"solver": "iterative", "kernels": "assembled"},
    "static condensation, Cholesky of the rest": {"solver": "direct"},
}


def _condense(mass: Any) -> None:
    """Eliminate the unknowns inside the cells, and factorise only the Schur complement."""
    import scipy.sparse
    from firedrake.petsc import PETSc

    from femom.fem.solvers import Solver

    space, matrix = mass.space, scipy.sparse.csr_array(mass.matrix.getValuesCSR()[::-1])
    is_inner = np.bincount(space.cell_dofs.ravel()) == 1
    cells = space.cell_dofs[:, is_inner[space.cell_dofs[0]]]
    inner, outer, count = cells.ravel(), np.flatnonzero(~is_inner), cells.shape[1]
    blocks = matrix[np.repeat(cells, count, axis=1).ravel(), np.tile(cells, count).ravel()].reshape(-1, count, count)
    inverse = scipy.sparse.csr_array(scipy.sparse.block_diag(np.linalg.inv(blocks)))
    lifting = inverse @ matrix[inner][:, outer]
    schur = (matrix[outer][:, outer] - matrix[outer][:, inner] @ lifting).tocsr().sorted_indices()
    schur = PETSc.Mat().createAIJ(
        schur.shape, csr=(schur.indptr.astype(np.int32), schur.indices.astype(np.int32), schur.data)
    )
    solver, (load, shared), result = (
        Solver(schur, "schur", mass.context.options, True),
        schur.createVecs(),
        np.empty(space.size),
    )

    def solve(right_side: Any) -> Any:
        load.array_w[:] = right_side[outer] - lifting.T @ right_side[inner]
        solver(load, shared)
        result[outer], result[inner] = shared.array_r, inverse @ right_side[inner] - lifting @ shared.array_r
        return result

    mass.solve = solve


def mass_solve(dimension: int, cells: int, order: int, name: str) -> list[float]:
    """The mean time of a solve within a run, and its iterations."""
    simulation, spent = plasma(dimension, cells, order, degree=0, **SOLVERS[name]), {}
    mass, advance = simulation._system.fields.mass, stepping(simulation, 12, warm_up=6)
    if name.startswith("static"):
        _condense(mass)
    _clocked(mass, "solve", spent)
    before = mass.solver.iterations
    advance()
    return [mass.space.halo.global_size, spent["solve"] / 48, (mass.solver.iterations - before) / 48]


def report_solvers() -> None:
    columns = [((2, 16, 4), 1), (TRIANGLES, 1), (TRIANGLES, 2), (TETRAHEDRA, 1)]
    rows, sizes = [], {}
    for name in SOLVERS:
        rows.append([name])
        for case, ranks in columns:
            if ranks > 1 and name.startswith(("static", "the same", "Chebyshev", "CG, assembled")):
                rows[-1].append("")
                continue
            sizes[case], seconds, iterations = isolated(mass_solve, *case, name, ranks=ranks)
            rows[-1].append(f"{seconds * 1e3:.3g}" + (f" ({iterations:.0f})" if iterations else ""))
    table(
        "One mass solve within a run, in ms (and iterations)",
        ["solver", *(f"{case[0]}D, {sizes[case]}" + ", 2 ranks" * (ranks > 1) for case, ranks in columns)],
        rows,
    )


def first_step(kind: str) -> float:
    import femom

    def warm(degree: int, components: int, relativistic: bool) -> Any:
        fluid = femom.Fluid(
            "e", degree=degree, closure="warm", charge=-1, mass=1, thermal_speed=0.05, relativistic=relativistic
        )
        mesh = femom.box_mesh([1.0] * components, [4] * components)
        return femom.Simulation(mesh, [fluid], momentum_dimensions=components)

    import femom.simulation

    make = {"exact": lambda: plasma(3, 2, 3), "32": lambda: warm(32, 1, False), "8": lambda: warm(8, 2, True)}[kind]
    return timed(lambda: make().run(1e-3, progress=False))


def report_compilation() -> None:
    rows = []
    for kind, name in (
        ("exact", "exact, relativistic N = 2, p = 3 tetrahedra"),
        ("32", "warm N = 32, one component"),
        ("8", "warm, relativistic N = 8, two components, triangles"),
    ):
        with tempfile.TemporaryDirectory() as folder:
            caches = {
                name: f"{folder}/{name}"
                for name in ("FEMOM_CACHE", "PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME")
            }
            rows.append([name, isolated(first_step, kind, **caches), isolated(first_step, kind, **caches)])
    table("Seconds from a mesh to the end of a short run", ["case", "all caches empty", "warm caches"], rows)
