"""A user's diagnostics: functionals of the state, which Firedrake assembles."""

from collections.abc import Callable, Mapping
from typing import Any

import firedrake
import ufl

from femom.coupling.context import Context
from femom.errors import InputError
from femom.problem import checks
from femom.timestepping.integrator import Integrator
from femom.user.rewriting import Rewriter, checked_form


class Functionals:
    def __init__(self, context: Context, functions: Mapping[str, Callable[[Any], Any]]) -> None:
        self._forms, reference, rewriter = {}, context.domain.reference, Rewriter(context, whole=True)
        self.refresh = rewriter.refresh
        dx = context.domain.measure(firedrake.dx, **reference.measure_options(reference.fine_rule))
        for name, function in checks.table(functions, "diagnostics").items():
            label = f"the diagnostic '{checks.name(name, 'diagnostics')}'"
            if not callable(function) or isinstance(function, ufl.Form | ufl.classes.Expr):
                raise InputError(f'{label} must be a function of the state, as in lambda state: state["E"][2]**2 * dx.')
            self._forms[name] = rewriter(
                checked_form(function, (rewriter.state,), label, context.user_mesh), label, dx=dx
            )

    def __call__(self, integrator: Integrator) -> dict[str, float]:
        if self._forms:
            self.refresh()
            integrator.system.update_functions(integrator.clock.time, integrator.state, self._forms.values())
        return {
            name: float(firedrake.assemble(form)) if form.integrals() else 0.0 for name, form in self._forms.items()
        }
