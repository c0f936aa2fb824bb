"""The forms' integrals over cells as equations at a point, which dispersion and manufactured solutions read."""

from collections.abc import Callable

import numpy as np
from ufl import classes
from ufl.core.expr import Expr

from femom.codegen.lowering import CELL, Lowering
from femom.codegen.variables import Variable, Variables
from femom.errors import InputError
from femom.symbolic.expression import Scalar, free_symbols
from femom.symbolic.from_ufl import Value, derivative_order, tensor
from femom.symbolic.tracing import POSITION
from femom.system.terms import Term

# Gives a variable's component, differentiated along some axes.
Values = Callable[[Variable, int, tuple[int, ...]], Scalar]
# The factor of each component of the test function, or of its derivative along an axis.
Factors = dict[tuple[int, int | None], Scalar]


class LocalForms(Lowering):
    """`values` stand for the unknowns. Variables that are copies or gradients of those follow them."""

    def __init__(self, variables: Variables, values: Values) -> None:
        super().__init__(variables)
        self._values, self._of_function = values, {variable.function: variable for variable in variables.every}

    def _value(self, variable: Variable, component: int, axes: tuple[int, ...]) -> Scalar:
        definition = variable.definition
        if definition is None or definition.factor is None:
            return self._values(variable, component, axes)
        if not definition.is_gradient:
            return definition.factor * self._value(definition.sources[0], component, axes)
        is_along_mesh = component < self._domain.dimension
        return definition.factor * self._value(definition.sources[0], 0, (component, *axes)) if is_along_mesh else 0

    def _leaf(self, node: Expr, side: str) -> Value:
        terminal, order = derivative_order(node)
        scalar = (0,) * (not terminal.ufl_shape)
        if isinstance(terminal, classes.Argument) and order < 2:
            return tensor(node.ufl_shape, lambda *index: {(*scalar, *index, None)[:2]: 1})
        if variable := self._of_function.get(terminal):
            return tensor(
                node.ufl_shape, lambda *index: self._value(variable, (*scalar, *index)[0], (*scalar, *index)[1:])
            )
        if terminal in self._variables.changing and not order:
            return np.array([self._variables.changing[terminal]], dtype=object)
        return super()._leaf(node, side)

    def factors(self, term: Term) -> Factors:
        """Return those of a term in a unit of volume."""
        total: Factors = {}
        for integral in term.form.integrals_by_type(CELL) if term.form is not None else ():
            total = self.add(total, self(integral.integrand()))
        if names := free_symbols(total.values()) & self.unreadable.keys():
            raise InputError(
                f"the term {term.label} is no equation at a point, since {self.unreadable[min(names)]}. Leave it out."
            )
        radial = self._domain.radial_axis
        ring = 1 if radial is None else 2 * np.pi * POSITION[radial]
        return {key: factor / ring for key, factor in total.items()}
