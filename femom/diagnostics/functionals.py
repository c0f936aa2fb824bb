"""A user's diagnostics: functionals of the state, which Firedrake assembles."""

from collections.abc import Callable, Mapping
from typing import Any

import firedrake
import ufl

from femom.arrays import Array
from femom.errors import InputError
from femom.problem import checks
from femom.system.semidiscretization import System
from femom.user.rewriting import checked_form


class Functionals:
    def __init__(self, system: System, functions: Mapping[str, Callable[[Any], Any]]) -> None:
        self._system, self._forms, reference = system, {}, system.domain.reference
        dx = system.domain.measure(firedrake.dx, **reference.measure_options(reference.fine_rule))
        for name, function in checks.table(functions, "diagnostics").items():
            label = f"the diagnostic '{checks.name(name, 'diagnostics')}'"
            if not callable(function) or isinstance(function, ufl.Form | ufl.classes.Expr):
                raise InputError(f'{label} must be a function of the state, as in lambda state: state["E"][2]**2 * dx.')
            form = checked_form(function, (system.user_state,), label, system.user_mesh)
            self._forms[name] = system.rewriter(form, label, dx=dx)
        self._used = {
            each for form in self._forms.values() for each in ufl.algorithms.extract_type(form, ufl.classes.Terminal)
        }

    def __call__(self, time: float, state: Array) -> dict[str, float]:
        if self._forms:
            self._system.update_functions(time, state, self._used, whole=True)
        return {
            name: float(firedrake.assemble(form)) if form.integrals() else 0.0 for name, form in self._forms.items()
        }
