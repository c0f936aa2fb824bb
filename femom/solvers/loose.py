"""Loose solves for the rate of E with defect correction, so that errors neither pile up nor break Gauss's law.

What Ampère's law advances is D = M E, for the mass matrix M. Here D = M E + `defect`: the residuals that a step's
solves leave are added up with the weights of their stages, and become part of the next step's loads. So D is exact, and
E trails it by the error of a single step, until one tight solve removes the defect.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from femom.arrays import Array
from femom.errors import Breakdown
from femom.solvers.mass import Mass

WINDOW = 12  # earlier solutions that a guess is made of: three steps of four stages
# A guess misses what is new in a load. That is little if the step resolves the fields, and the error falls with it.
REDUCTION = 0.25
TIGHTEST, LOOSEST = 1e-10, 1e-4  # bounds on the residual, relative to the load
MOST_ITERATIONS = 500
PIECE = 4096


class Guesses:
    """The combination of the last solutions that is nearest to the next one, in the norm of the matrix.

    PETSc's KSPGuess would cost a further product with the matrix in each solve, which the residual gives here.
    """

    def __init__(self, size: int, comm: Any) -> None:
        self._solutions, self._gram, self._comm = np.zeros((WINDOW, size)), np.zeros((WINDOW, WINDOW)), comm
        self._product, self._newest = np.zeros(size), 0  # of the matrix with the newest solution

    def write(self, load: Array, guess: Array) -> None:
        # In pieces that stay in the cache for the second product.
        pieces = (slice(start, start + PIECE) for start in range(0, len(load) or 1, PIECE))
        own = sum(np.array([self._solutions[:, k] @ each[k] for each in (load, self._product)]) for k in pieces)
        overlaps, products = self._comm.allreduce(own)
        self._gram[self._newest] = self._gram[:, self._newest] = products
        scales = 1 / np.sqrt(np.maximum(self._gram.diagonal(), 1e-250))
        factors = np.linalg.lstsq(self._gram * scales * scales[:, None], overlaps * scales, rcond=1e-14)[0]
        np.dot(factors * scales, self._solutions, out=guess)

    def add(self, solution: Array, load: Array, residual: Array) -> None:
        self._newest = (self._newest + 1) % WINDOW
        self._solutions[self._newest] = solution
        np.subtract(load, residual, out=self._product)


class LooseSolves:
    """Between `begin` and `end` it solves for the stages of a step, and otherwise as the mass does. Collective."""

    def __init__(self, mass: Mass) -> None:
        self._mass, space, mass.recycles, mass.loose = mass, mass.space, False, self.solve
        self._in_step = False
        self.defect, self._correction = np.zeros(space.size), np.zeros(space.size)
        self._spans: list[float] = []  # the step times the weights of its coming stages, from the last
        self._guesses, self._scales = Guesses(space.size, space.domain.comm), mass.diagonal() ** -0.5
        self._load, self._solution, self._residual = (space.vector() for _ in range(3))
        self._size = self._target = self._loosest = 0.0
        self.solves = self.iterations = 0
        matrix, preconditioner = mass.shells
        self._ksp = ksp = PETSc.KSP().create(space.domain.comm)
        ksp.setOperators(matrix)
        ksp.setType("cg")
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(preconditioner)
        ksp.setInitialGuessNonzero(True)
        ksp.setNormType(PETSc.KSP.NormType.NONE)  # each of PETSc's costs a product, or overlooks small cells
        ksp.setTolerances(max_it=MOST_ITERATIONS)
        ksp.setConvergenceTest(self._converged)

    def begin(self, step: float, weights: Sequence[float]) -> None:
        """Without the stages' weights in the step, the solves are tight."""
        np.divide(self.defect, step, out=self._correction)
        self.defect.fill(0)
        self._spans, self._in_step = [step * weight for weight in reversed(weights)], True
        self._loosest = LOOSEST if weights else TIGHTEST

    def end(self) -> None:
        self._spans, self._in_step = [], False

    def correct(self, electric: Array) -> None:
        """Make E that of D."""
        electric += self._mass.solve(self.defect)
        self.defect.fill(0)

    def _norm(self, load: Array) -> float:
        scaled = load * self._scales
        return float(np.sqrt(self._mass.space.domain.total(scaled @ scaled)))

    def _converged(self, ksp: Any, iteration: int, _: float) -> bool:
        size = self._norm(ksp.buildResidual(self._residual).array_r)
        if not iteration:
            loosest = self._loosest if self.solves >= WINDOW else TIGHTEST  # the first guesses say little
            self._target = min(max(REDUCTION * size, TIGHTEST * self._size), loosest * self._size)
        return size <= self._target

    def solve(self, load: Array) -> Array:
        """Return the rate of E, in an array that the next call reuses."""
        if not self._in_step:
            return self._mass.solve(load)
        span, wanted = self._spans.pop() if self._spans else 0.0, self._load.array_w
        np.add(load, self._correction, out=wanted)
        wanted[self._mass.fixed] = 0
        self._size = self._norm(wanted)
        if not 1e-100 < self._size < 1e100:
            return self._mass.solve(wanted)
        self._guesses.write(wanted, self._solution.array_w)
        self._ksp.solve(self._load, self._solution)
        if self._ksp.reason < 0:
            raise Breakdown(
                'the mass solver\'s iteration did not converge. Set discretization.solver = "direct".', "solver"
            )
        self.solves, self.iterations = self.solves + 1, self.iterations + self._ksp.its
        solution, residual = self._solution.array_r, self._residual.array_r
        self.defect += span * residual
        self._guesses.add(solution, wanted, residual)
        return np.asarray(solution)
