"""Ways to solve with the mass matrix of E, by size and rank count."""

from typing import Any

import numpy as np

from benchmarks.harness import (
    CYCLE,
    TETRAHEDRA,
    TRIANGLES,
    clock,
    isolated,
    mass_solver,
    plasma,
    stepping,
    table,
    unrecord,
)

ROUNDS = 3
CASES = [(2, 16, 4), TRIANGLES, (3, 4, 3), (3, 6, 3), TETRAHEDRA]
SOLVERS = {
    "Cholesky": {"solver": "direct"},
    "loose CG": {"solver": "loose"},
    "CG, cell inverses, recycled guess": {"solver": "iterative"},
    "the same, guessing from one solution": {
        "solver": "iterative",
        "petsc_options": {"mass_ksp_guess_fischer_model": "2,1"},
    },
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

    from femom.solvers.linear import Solver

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
        Solver(schur, "schur", mass.options, mass.direct),
        schur.createVecs(),
        np.empty(space.size),
    )

    def solve(right_side: Any) -> Any:
        load.array_w[:] = right_side[outer] - lifting.T @ right_side[inner]
        solver(load, shared)
        result[outer], result[inner] = shared.array_r, inverse @ right_side[inner] - lifting @ shared.array_r
        return result

    mass.solve = solve


def mass_solves(dimension: int, cells: int, order: int, names: list[str]) -> tuple[int, list[str]]:
    """Each solver in a run of its own. They take turns, and each has its best mean over a cycle."""
    runs = []
    for name in names:
        simulation, spent = plasma(dimension, cells, order, degree=0, **SOLVERS[name]), {}
        parts = unrecord(simulation)
        mass, advance = simulation._study.context.field.mass, stepping(simulation, CYCLE, warm_up=CYCLE)
        if name.startswith("static"):
            _condense(mass)
        clock(parts, "solve", spent)
        runs.append((advance, spent, mass_solver(simulation), mass_solver(simulation).iterations, []))
    for _ in range(ROUNDS):
        for advance, spent, _, _, times in runs:
            spent["solve"] = 0.0
            advance()
            times.append(spent["solve"] / 4 / CYCLE)
    return mass.space.halo.global_size, [
        f"{min(times) * 1e3:.3g}" + f" ({(solver.iterations - before) / 4 / CYCLE / ROUNDS:.0f})" * bool(before)
        for _, _, solver, before, times in runs
    ]


def report() -> None:
    """On two ranks, only the best of each kind."""
    for ranks, names in ((1, list(SOLVERS)), (2, list(SOLVERS)[:3])):
        sizes, columns = zip(*(isolated(mass_solves, *case, names, ranks=ranks) for case in CASES))
        table(
            f"One mass solve within a run on {ranks} rank(s), in ms (and iterations)",
            ["solver", *(f"{case[0]}D, {size}" for case, size in zip(CASES, sizes))],
            list(zip(names, *columns)),
        )
