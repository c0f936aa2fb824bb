"""The user's Functions and Constants that a run has copied, and whose later changes it thus misses."""

import firedrake
import ufl

from femom.coupling.context import Context
from femom.fem.user_mesh import Fingerprint
from femom.parallel import warn
from femom.problem.profiles import UflProfile
from femom.symbolic.external import calls
from femom.system.component import Component


class CopiedInputs(Component):
    def __init__(self, context: Context) -> None:
        self._watched = Fingerprint(context.domain.comm)
        for profile in (node.operands[0] for node in calls(context.problem.lasting_inputs(), UflProfile)):
            found = ufl.algorithms.extract_type(profile.expression, (ufl.Coefficient, firedrake.Constant))
            for each in sorted(found, key=lambda each: (isinstance(each, ufl.Coefficient), each.count())):
                self._watched.watch(each, profile.label)

    def refresh(self) -> bool:
        for _, label in self._watched.changed():
            warn(
                f"{label} has changed, but the run keeps the values that it had when the Simulation was made. Give a "
                "function of (x, t), or use a Term, whose Functions and Constants may change."
            )
        return False
