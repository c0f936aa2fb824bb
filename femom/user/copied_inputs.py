"""The user's Functions and Constants that a run has copied, and whose later changes it thus misses."""

from typing import Any

import firedrake
import ufl

from femom.fem.user_mesh import Fingerprint
from femom.parallel import warn
from femom.problem.problem import Problem
from femom.problem.profiles import UflProfile
from femom.symbolic.external import calls


class CopiedInputs:
    def __init__(self, problem: Problem, comm: Any) -> None:
        self._watched = Fingerprint(comm)
        for profile in (node.operands[0] for node in calls(problem.lasting_inputs(), UflProfile)):
            found = ufl.algorithms.extract_type(profile.expression, (ufl.Coefficient, firedrake.Constant))
            for each in sorted(found, key=lambda each: (isinstance(each, ufl.Coefficient), each.count())):
                self._watched.watch(each, profile.label)

    def warn_of_changes(self) -> None:
        """Collective."""
        for _, label in self._watched.changed():
            warn(
                f"{label} has changed, but the run keeps the values that it had when the Simulation was made. Give a "
                "function of (x, t), or use a Term, whose Functions and Constants may change."
            )
