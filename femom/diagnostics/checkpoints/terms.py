"""What stands for the form of a user's term: a hash of its structure, and the values of its Constants and Functions."""

import hashlib
from typing import Any

import firedrake
from ufl import Form, classes

from femom.coupling.context import Context
from femom.diagnostics.checkpoints.signatures import Signer
from femom.fem.cell_data import CellData
from femom.symbolic.tracing import POSITION
from femom.user.state import State


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


class TermSignature:
    """UFL's own signature would change with its release, and takes one of the state's quantities for another."""

    def __init__(self, context: Context, state: State, label: str, form: Form) -> None:
        self._context, self._state, self._label = context, state, label
        self._inputs: dict[Any, int] = {}
        self._indices: dict[Any, int] = {}
        self._known: dict[Any, str] = {}
        self.structure = _digest(*sorted(map(self._integral, form.integrals())))

    def _integral(self, integral: Any) -> str:
        options = {key: value for key, value in integral.metadata().items() if isinstance(value, int | str)}
        return _digest(
            integral.integral_type(), str(integral.subdomain_id()), options, self._node(integral.integrand())
        )

    def _node(self, root: Any) -> str:
        waiting = [root]
        while waiting:
            node = waiting.pop()
            if missing := [operand for operand in node.ufl_operands if operand not in self._known]:
                waiting += [node, *reversed(missing)]
            elif node not in self._known:
                parts = [self._known[operand] for operand in node.ufl_operands] or [self._terminal(node)]
                commutes = isinstance(node, classes.Sum | classes.Product)
                self._known[node] = _digest(
                    *(sorted(parts) if commutes else parts), node.ufl_operands and type(node).__name__
                )
        return self._known[root]

    def _terminal(self, node: Any) -> str:
        if isinstance(node, classes.MultiIndex):
            fixed = classes.FixedIndex
            return str(
                [int(i) if isinstance(i, fixed) else -1 - self._indices.setdefault(i, len(self._indices)) for i in node]
            )
        if isinstance(node, classes.RealValue):
            return f"{float(node):.12g}"
        if isinstance(node, classes.Coefficient) and self._state.on_solver_mesh(node) is not None:
            return str(node.name())
        if node in self._context.variables.signals:
            return "time"
        if isinstance(node, classes.Coefficient | firedrake.Constant):
            return f"input {self._inputs.setdefault(node, len(self._inputs))}"
        return type(node).__name__

    def values(self, signer: Signer) -> list[Any]:
        """Return those of the user's Constants and Functions, as they are now. Collective."""
        found: list[Any] = []
        for each in self._inputs:
            if isinstance(each, firedrake.Constant):
                found += each.values().ravel().tolist()
                continue
            copy, position = (
                self._context.user_mesh.copy_in(each, self._label),
                POSITION[: self._context.domain.dimension],
            )
            found += [signer.of_scaled(CellData(copy, k, self._label)(*position)) for k in range(copy.ufl_shape[0])]
        return found
