"""PETSc TS on a semi-discrete problem, one step at a time."""

import ctypes
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from femom.arrays import Array
from femom.errors import Breakdown
from femom.fem.native import petsc_function
from femom.fem.options import Options, quiet_errors, reason_for
from femom.semidiscrete import NativeRate, StiffPart
from femom.solvers.linear import Shell
from femom.timestepping.stages import Stages


@dataclass(frozen=True)
class Scheme:
    options: dict[str, Any]
    order: int
    stability: float  # the radius of the half disc in which the explicit part is stable
    resolution: float  # the phase of a physical oscillation that one step may span
    leaps: bool = False  # whether it moves only a part of the state, in half steps around a `Splitting`'s leap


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
RETRIES = (0.2, 0.04)  # the shares of its size that an adaptive step falls back to, if a rate is not finite


class Stepper:
    """Advances the array `state` in place by du/dt = rate(t, u), plus the stiff part if there is one.

    With `stages`, those solve for the stiff part and for further terms. `native` may give the rate as C.
    """

    def __init__(
        self,
        state: Array,
        rate: Callable[[float, Array, Array], None],
        stiff: StiffPart | None,
        scheme: Scheme,
        options: Options,
        comm: Any,
        prefix: str = "",
        stages: Stages | None = None,
        native: Callable[[], NativeRate | None] = lambda: None,
    ) -> None:
        self._evaluations, self._state, self._comm = 0, state, comm
        self._not_finite: Array | None = None  # the entries of a rate in this step that were not
        self._rate, self._stiff, self._shift = rate, stiff, 0.0
        self.stages, self._stage = stages, list[tuple[float, Array]]()
        self._is_implicit, self._in_solve = bool(stiff or stages), False
        self._failure: BaseException | None = None
        with Options({}).inserted("", {"vec_maxpy_use_gemv": True}):  # BLAS sums the stages faster
            self._vector = PETSc.Vec().createWithArray(state, (len(state), None), comm=comm)
        self.ts = ts = PETSc.TS().create(comm)
        ts.setOptionsPrefix(prefix or None)
        ts.setRHSFunction(self._explicit)
        if stages is not None:
            ts.setIFunction(self._implicit_terms)
            ts.setIJacobian(self._set_shift, Shell(lambda x, y: None).matrix(self._vector))
        elif stiff is not None:
            inverse = Shell(lambda x, y: self._guarded(stiff.solve, y.array_w, self._shift, x.array_r))
            ts.setIFunction(self._implicit)
            ts.setIJacobian(self._set_shift, Shell(self._shifted).matrix(self._vector))
            ts.getSNES().ksp.pc.setType("python")
            ts.getSNES().ksp.pc.setPythonContext(inverse)
        ts.setSolution(self._vector)
        ts.setMaxTime(1e300)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        with options.inserted(prefix, {"ts_max_step_rejections": 50, **scheme.options}):
            ts.setFromOptions()
            if stages is not None:
                ts.getSNES().setType("python")
                ts.getSNES().setPythonContext(SimpleNamespace(solve=self._solve_stage))
            self._is_ark4 = stages is not None and ts.getARKIMEXType() == SCHEMES["imex"].options["ts_arkimex_type"]
            ts.setErrorIfStepFails(False)
            ts.setUp()
            self.adaptive = PETSc.Options().getString(f"{prefix}ts_adapt_type") != "none"
            ts.viewFromOptions("-ts_view")
            self._is_monitored = any(name.startswith(f"{prefix}ts_monitor") for name in PETSc.Options().getAll())
        self._native = None if self.adaptive or self._is_implicit else native()
        if self._native:
            addresses = ts.handle, None, self._native.function, self._native.context.ctypes.data
            petsc_function("TSSetRHSFunction")(*map(ctypes.c_void_p, addresses))

    @property
    def evaluations(self) -> int:
        return int(self._native.context[0]) if self._native else self._evaluations

    def _guarded(self, function: Callable[..., None], result: Array, *arguments: Any) -> None:
        """Keep an error until the step ends: one that passed through PETSc would leave its vectors locked."""
        if self._failure is None:
            try:
                return function(*arguments, result)
            except BaseException as error:
                self._failure = error
        result.fill(0)

    def _explicit(self, ts: Any, time: float, state: Any, rate: Any) -> None:
        self._evaluations += 1
        values = rate.array_w
        self._guarded(self._rate, values, time, state.array_r)
        # PETSc's error control and its stage solver would stop at such a rate, without a word on where it is.
        if (self.adaptive or self._is_implicit) and not abs(values).max(initial=0) < 1e100:
            if self._not_finite is None:
                self._not_finite = ~(abs(values) < 1e100)
            values.fill(0)
        if self.stages:
            self.stages.note_explicit(values)

    def _implicit(self, ts: Any, time: float, state: Any, derivative: Any, residual: Any) -> None:
        assert self._stiff is not None
        self._guarded(self._stiff.rate, residual.array_w, state.array_r)
        residual.aypx(-1, derivative)

    def _implicit_terms(self, ts: Any, time: float, state: Any, derivative: Any, residual: Any) -> None:
        assert self.stages is not None
        if self._in_solve:  # this only asks which stage it is
            self._stage = [(time, derivative.array_r.copy())]
            return
        self._guarded(self.stages.first_rate, residual.array_w, time, state.array_r)
        residual.aypx(-1, derivative)

    def _solve_stage(self, snes: Any, right_side: Any, state: Any) -> None:
        """PETSc's derivative of a stage is shift × (state − start), which tells the start."""
        assert self.stages is not None
        self._in_solve = True
        snes.computeFunction(state, snes.getFunction()[0])
        snes.computeJacobian(state, snes.getJacobian()[0])
        self._in_solve, (time, derivative) = False, self._stage.pop()
        start = state.array_r - derivative / self._shift
        self._guarded(self.stages.solve, state.array_w, time, self._shift, start)
        snes.setConvergedReason(PETSc.SNES.ConvergedReason.CONVERGED_ITS)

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

        A step that could not be taken has size zero. If a rate is not finite, the state gets NaN there in any scheme.
        """
        if self._is_monitored:
            self.ts.setTime(time)
            self.ts.setTimeStep(size)
            self.ts.monitor(number, time, self._vector)
        if not (self.adaptive or self._is_implicit):
            return self._attempt(time, size, number)
        if self.stages:
            self.stages.begin(time, size, self._state)
        start = self._state.copy()
        for share in (1, *(RETRIES if self.adaptive else ())):
            self._not_finite, self._state[:] = None, start
            taken, proposed = self._attempt(time, share * size, number)
            if not self._comm.allreduce(self._not_finite is not None):
                if self.stages and taken:
                    self.stages.end(time + taken, self._state, self._is_ark4)
                return taken, proposed if share == 1 else size
        self._state[:] = np.where(False if self._not_finite is None else self._not_finite, np.nan, start)
        return share * size, size

    def _attempt(self, time: float, size: float, number: int) -> tuple[float, float]:
        ts = self.ts
        ts.setTime(time)
        ts.setTimeStep(size)
        ts.setStepNumber(number)
        ts.restartStep()  # the state may have been changed since the last step
        try:
            with quiet_errors():
                ts.step()
        except PETSc.Error as error:
            message = f"PETSc's time stepper failed: {reason_for(error)}. Check any PETSc options, or lower time.step."
            self._failure = self._failure or Breakdown(message, "solver")
        failure, self._failure = self._failure, None
        if failure is not None:
            raise failure
        if ts.getConvergedReason() < 0:
            return 0.0, size
        return (ts.getTime() - time, ts.getTimeStep()) if self.adaptive else (size, size)

    def destroy(self) -> None:
        self.ts.destroy()
