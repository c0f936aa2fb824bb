"""The user's own functions, called at each row of the diagnostics."""

import pickle
import sys
import time as wall_clock
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from mpi4py import MPI

from femom.parallel import PATIENCE
from femom.system.component import Callback
from femom.timestepping.integrator import Integrator
from femom.timestepping.loop import CallbackFailure


def _portable(error: BaseException) -> BaseException:
    """Return the error itself if another rank can rebuild it."""
    with suppress(Exception):
        return pickle.loads(pickle.dumps(error))
    return RuntimeError(f"{type(error).__name__}: {error}")


class UserCallbacks(Callback):
    """An error in one of them, on any rank, ends the run on all.

    `afterwards` is called when all have returned. `last_words` is given a message before the ranks are aborted.
    """

    def __init__(
        self,
        functions: Sequence[Callable[[], Any]],
        interval: float,
        afterwards: Callable[[], None],
        last_words: Callable[[str], None],
    ) -> None:
        self._functions, self.interval, self._afterwards, self._last_words = functions, interval, afterwards, last_words

    def start(self, integrator: Integrator, end: float) -> None:
        self._comm = integrator.comm.Dup()  # the others may be in one of the user's collective calls

    def finish(self, integrator: Integrator, status: str, message: str) -> None:
        self._comm.Free()

    def output(self, integrator: Integrator, time: float) -> None:
        for function in self._functions:
            error = None
            try:
                function()
            except BaseException as raised:
                error = raised
            if self._any_rank_failed(error, time):
                errors = self._comm.allgather(error and _portable(error))
                error = error or next(error for error in errors if error is not None)
                raise CallbackFailure(_message(error, time)) from error
        self._afterwards()

    def _any_rank_failed(self, error: BaseException | None, time: float) -> bool:
        failed = np.array([error is not None], dtype=np.int32)
        meeting, deadline = self._comm.Iallreduce(MPI.IN_PLACE, failed), wall_clock.monotonic() + PATIENCE
        while error is not None and not meeting.Test():
            if wall_clock.monotonic() > deadline:  # the others wait for this rank, in a call that it never made
                traceback.print_exception(error)
                sys.stderr.flush()
                self._last_words(_message(error, time))
                self._comm.Abort(1)
            wall_clock.sleep(0.01)
        meeting.Wait()
        return bool(failed[0])


def _message(error: BaseException, time: float) -> str:
    return f"at t = {time:.6g}, a callback raised {type(error).__name__}: {error}"
