"""PETSc options, and solvers for symmetric positive definite matrices."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from firedrake.petsc import PETSc

from femom.errors import Breakdown, InputError

ITERATIVE_TOLERANCE = 1e-10
# Gauss-Seidel keeps the preconditioner definite, which PETSc's default smoother does not always do at high order.
MULTIGRID = {"pc_type": "gamg", "mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor", "ksp_rtol": 1e-12}
# Up to so many unknowns a factorisation is used: by the mesh's dimension, on one rank and on several.
DIRECT_LIMIT = {1: (float("inf"), float("inf")), 2: (150_000, 25_000), 3: (25_000, 25_000)}


class Options:
    """One simulation's PETSc options. They are in the global database only while an object reads them.

    Options that are already there, from PETSC_OPTIONS or the command line, come first.
    """

    def __init__(self, given: Mapping[str, Any]) -> None:
        self._given = dict(given)
        self.unused = set(given)

    def refuse_unused(self) -> None:
        late = ("mass_", "magnetic_", "poisson_", "implicit_", "divergence_")  # these solvers are built when needed
        if unknown := sorted(key for key in self.unused if not key.startswith(late)):
            raise InputError(
                f"PETSc did not use the option '{unknown[0]}'. Check its spelling and prefix, or remove it."
            )

    @contextmanager
    def inserted(self, prefix: str = "", defaults: Mapping[str, Any] | None = None) -> Iterator[None]:
        database = PETSc.Options()
        wanted = {**{prefix + key: value for key, value in (defaults or {}).items()}, **self._given}
        added = [key for key in wanted if not database.hasName(key)]
        self.unused -= set(wanted) - set(added)
        for key in added:
            database[key] = wanted[key]
        PETSc.Sys.pushErrorHandler("python")
        try:
            yield
        except PETSc.Error as error:
            reason = " ".join(str(error).splitlines()[-1].split()[1:])
            raise InputError(f"PETSc refused its options: {reason}. Correct them or remove them.") from None
        finally:
            PETSc.Sys.popErrorHandler()
            for key in added:
                if database.used(key):
                    self.unused.discard(key)
                database.delValue(key)


class Shell:
    """A PETSc matrix or preconditioner, given by its action."""

    def __init__(self, action: Callable[[Any, Any], None]) -> None:
        self._action = action

    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        self._action(x, y)

    apply = mult

    def matrix(self, like: Any) -> Any:
        """The square matrix that acts on vectors like this one."""
        return PETSc.Mat().createPython((like.sizes, like.sizes), self, comm=like.comm).setUp()


class Solver:
    """Factorises or builds its preconditioner once, and then solves for any right-hand side."""

    def __init__(
        self,
        matrix: Any,
        name: str,
        options: Options,
        direct: Mapping[str, Any] | None,
        iterative: Mapping[str, Any] | None = None,
        preconditioner: Any = None,
    ) -> None:
        """`direct` is a `factorisation`, or None to iterate.

        `preconditioner` is a matrix to build the preconditioner from, or a `Shell` that applies one.
        """
        self.name = name
        self.solves = self.iterations = 0
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOptionsPrefix(f"{name}_")
        self.ksp.setOperators(matrix, preconditioner if isinstance(preconditioner, PETSc.Mat) else matrix)
        if direct:
            defaults = {"ksp_type": "preonly", **direct}
        else:
            defaults = {
                "ksp_type": "cg",
                "ksp_rtol": ITERATIVE_TOLERANCE,
                "ksp_atol": 0,
                "ksp_max_it": 5000,
                "ksp_norm_type": "natural",
                **(iterative or {}),
            }
        if isinstance(preconditioner, Shell):
            self.ksp.pc.setType("python")
            self.ksp.pc.setPythonContext(preconditioner)
        with options.inserted(f"{name}_", defaults):
            self.ksp.setFromOptions()
            self.ksp.setUp()
            self.ksp.setUpOnBlocks()
        self.direct = self.ksp.getType() == "preonly"

    def __call__(self, right_side: Any, solution: Any) -> None:
        self.ksp.solve(right_side, solution)
        self.solves += 1
        if not self.direct:
            self.iterations += self.ksp.its
            # A state that is not finite is left to the monitor, which knows the species and the cause.
            if self.ksp.reason < 0 and right_side.norm() < 1e100 and right_side.norm() > 1e-100:
                raise Breakdown(
                    f"the {self.name} solver did not converge in {self.ksp.its} iterations (PETSc reason "
                    f'{self.ksp.reason}). Set discretization.solver = "direct", or use a smaller step.',
                    "solver",
                )


def factorisation(ranks: int, dimension: int) -> dict[str, Any]:
    """PETSc's own Cholesky solves faster than MUMPS, but in 3D it takes many times longer to factorise."""
    if ranks == 1 and dimension < 3:
        return {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}
    return {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}


class SolverChoice:
    """Whether to factorise or to iterate, as `discretization.solver` asks, and the options for either."""

    def __init__(self, kind: str, options: Options, dimension: int, ranks: int) -> None:
        self.options, self._kind, self._dimension, self._ranks = options, kind, dimension, ranks

    def factorisation_for(self, unknowns: int) -> dict[str, Any] | None:
        """Return the options that solve a system of this size directly, or None if it is to be iterated."""
        small = unknowns <= DIRECT_LIMIT[self._dimension][self._ranks > 1]
        direct = self._kind == "direct" or (self._kind == "auto" and small)
        return factorisation(self._ranks, self._dimension) if direct else None


def pin(matrix: Any) -> None:
    """Make a Laplacian with a constant null space definite. It still solves every problem that has a solution."""
    diagonal = matrix.getDiagonal()
    if diagonal.getOwnershipRange()[0] == 0:
        diagonal.array[:1] *= 2
    matrix.setDiagonal(diagonal)
