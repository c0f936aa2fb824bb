"""The largest eigenvalues of the discrete Maxwell operator, which bound an explicit step."""

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from femom.arrays import Array
from femom.solvers.linear import Shell
from femom.solvers.mass import Mass

LANCZOS_STEPS = 20


def largest_eigenvalue(operator: Callable[[Array], Array], mass: Mass) -> float:
    """Return that of M⁻¹ A for a symmetric, semidefinite A, by the Lanczos process within PETSc's CG."""
    start, solution = mass.space.vector(), mass.space.vector()
    start.array_w[:] = mass.times(values := mass.noise())
    # CG needs a definite matrix. A shift does not change the Krylov space, and a small one keeps CG from converging.
    shift = 1e-3 * mass.space.domain.total(operator(values) @ values) / (2 * mass.energy(values))
    if not shift > 0:
        return 0.0

    def shifted(x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = shift * mass.times(x.array_r)
        y.array[:] += operator(x.array_r)
        y.array[mass.fixed] = 0

    ksp = PETSc.KSP().create(start.comm)
    ksp.setOperators((matrix := Shell(shifted)).matrix(start))
    ksp.setType("cg")
    ksp.pc.setType("python")
    ksp.pc.setPythonContext(inverse := Shell(lambda x, y: np.copyto(y.array_w, mass.solve(x.array_r))))
    ksp.setNormType(PETSc.KSP.NormType.NATURAL)
    ksp.setTolerances(rtol=1e-10, atol=0, divtol=1e100, max_it=LANCZOS_STEPS)
    ksp.setComputeSingularValues(True)
    ksp.solve(start, solution)
    if failure := matrix.failure or inverse.failure:
        raise failure
    return float(ksp.computeExtremeSingularValues()[0] - shift)
