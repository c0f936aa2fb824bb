"""PETSc TS on a semi-discrete problem, one step at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from femom.arrays import Array
from femom.fem.solvers import Options, Shell
from femom.semidiscrete import StiffPart


@dataclass(frozen=True)
class Scheme:
    options: dict[str, Any]
    order: int
    stability: float  # the radius of the half disc in which the explicit part is stable
    resolution: float  # the phase of a physical oscillation that one step may span


SCHEMES = {
    "rk4": Scheme({"ts_type": "rk", "ts_rk_type": "4", "ts_adapt_type": "none"}, 4, 2.6, 0.1),
    "rk3": Scheme({"ts_type": "rk", "ts_rk_type": "3", "ts_adapt_type": "none"}, 3, 1.73, 0.03),
    "adaptive": Scheme({"ts_type": "rk", "ts_rk_type": "5dp", "ts_adapt_type": "basic"}, 5, 3.0, 1.0),
    "imex": Scheme(
        {
            "ts_type": "arkimex",
            "ts_arkimex_type": "4",
            "ts_adapt_type": "none",
            "snes_type": "ksponly",
            "ksp_type": "preonly",
        },
        4,
        3.0,
        0.25,
    ),
}


class Stepper:
    """Advances the array `state` in place by du/dt = rate(t, u), plus the stiff part if there is one."""

    def __init__(
        self,
        state: Array,
        rate: Callable[[float, Array, Array], None],
        stiff: StiffPart | None,
        scheme: Scheme,
        options: Options,
        comm: Any,
    ) -> None:
        self.evaluations = 0
        self._rate, self._stiff, self._shift = rate, stiff, 0.0
        self._failure: BaseException | None = None
        self._vector = PETSc.Vec().createWithArray(state, (len(state), None), comm=comm)
        self.ts = ts = PETSc.TS().create(comm)
        ts.setRHSFunction(self._explicit)
        if stiff is not None:
            inverse = Shell(lambda x, y: self._guarded(stiff.solve, self._shift, x.array_r, y.array_w))
            ts.setIFunction(self._implicit)
            ts.setIJacobian(self._set_shift, Shell(self._shifted).matrix(self._vector))
            ts.getSNES().ksp.pc.setType("python")
            ts.getSNES().ksp.pc.setPythonContext(inverse)
        ts.setSolution(self._vector)
        ts.setMaxTime(1e300)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        ts.setErrorIfStepFails(False)
        with options.inserted(defaults={"ts_max_step_rejections": 50, **scheme.options}):
            ts.setFromOptions()
            ts.setUp()
            self.adaptive = PETSc.Options().getString("ts_adapt_type") != "none"
            ts.viewFromOptions("-ts_view")

    def _guarded(self, function: Callable[..., None], *arguments: Any) -> None:
        """Keep an error until the step ends: one that passed through PETSc would leave its vectors locked."""
        if self._failure is None:
            try:
                function(*arguments)
            except BaseException as error:
                self._failure = error

    def _explicit(self, ts: Any, time: float, state: Any, rate: Any) -> None:
        self.evaluations += 1
        self._guarded(self._rate, time, state.array_r, rate.array_w)

    def _implicit(self, ts: Any, time: float, state: Any, derivative: Any, residual: Any) -> None:
        assert self._stiff is not None
        self._guarded(self._stiff.rate, state.array_r, residual.array_w)
        residual.aypx(-1, derivative)

    def _shifted(self, x: Any, y: Any) -> None:
        self._implicit(None, 0.0, x, x * self._shift, y)

    def _set_shift(self, ts: Any, time: float, state: Any, derivative: Any, shift: float, *matrices: Any) -> None:
        self._shift = shift

    def set_tolerances(self, relative: float, absolute: Array) -> None:
        vector = self._vector.duplicate()
        vector.array_w[:] = np.minimum(absolute, 1e100)
        self.ts.setTolerances(rtol=relative, atol=vector)

    def step(self, time: float, size: float, number: int) -> tuple[float, float]:
        """Take a step. Gives its size, which adaptivity may have cut, and the size proposed for the next.

        A step that could not be taken has size zero.
        """
        ts = self.ts
        ts.setTime(time)
        ts.setTimeStep(size)
        ts.setStepNumber(number)
        ts.restartStep()  # the state may have been changed since the last step
        ts.monitor(number, time, self._vector)
        ts.step()
        failure, self._failure = self._failure, None
        if failure is not None:
            raise failure
        if ts.getConvergedReason() < 0:
            return 0.0, size
        return (ts.getTime() - time, ts.getTimeStep()) if self.adaptive else (size, size)

    def destroy(self) -> None:
        self.ts.destroy()
