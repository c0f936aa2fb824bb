"""Compiling a selection of terms into a program that writes their rate."""

from __future__ import annotations

from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np
from ufl import Form

from femom.arrays import Array
from femom.codegen.program import Place, Program
from femom.codegen.variables import CellVariable, Variable
from femom.system.budget import Budget
from femom.system.terms import Tag, Term, by_action
from femom.system.unknowns import FieldUnknown, Unknown

if TYPE_CHECKING:
    from femom.system.semidiscretization import Semidiscretization


@dataclass(frozen=True)
class Mode:
    """How terms are evaluated. By default a program writes M⁻¹ F(t, u), and nothing acts on u first."""

    stepping: bool = False  # whether stage limiters act, as in the explicit stages of a step
    reduced: bool = True  # whether algebraic unknowns are solved for, or keep the values that they have
    weak: bool = False  # whether the loads of fields are left as they are, without a mass solve
    native: bool = False  # whether the program may bypass Python, which leaves the variables' `values` behind


class StageLimiter(Protocol):
    """Gives the values that a stage computes with, without changing the state."""

    def for_stage(self, values: Array) -> Array: ...

    def record_stage(self, program: Program, values: Place) -> Place: ...


class Evaluation(Program):
    """Binds the variables, applies the terms, and solves with the mass matrices.

    Without `terms` it only gives the fields and the `wanted` variables their values. It is built twice: the `draft`
    shows whether all of it is C, and which blocks of the rate need not be cleared first.
    """

    def __init__(
        self,
        system: Semidiscretization,
        terms: Sequence[Term] | None,
        mode: Mode,
        wanted: Iterable[Variable] = (),
        draft: Evaluation | None = None,
    ) -> None:
        super().__init__()
        self.system, self.mode = system, mode
        self.loaded = {term.unknown for term in terms or () if Tag.STRONG not in term.tags}
        self._is_native = mode.native and (draft is None or draft.native is not None)
        self._owners = {unknown.variable: unknown for unknown in system.unknowns if unknown.variable}
        self._ready, self._places = set[Variable](), dict[CellVariable, Place]()
        self._written, self._overwritten = set[Unknown | None](), set[Unknown]()
        for variable in (*self._owners, *system.variables.eager, *wanted):
            self.require(variable)
        for unknown in system.unknowns if mode.stepping else ():
            unknown.limit(self)
        if terms is not None:
            self._clear(draft._overwritten if draft else ())
        for action, group in by_action(terms or ()).items():
            action(self, group)
            self._written |= {term.unknown for term in group if not isinstance(term.unknown, FieldUnknown)}
        for unknown in system.unknowns:
            unknown.finish(self)

    def _clear(self, overwritten: Container[Unknown]) -> None:
        for unknown in self.system.unknowns:
            if unknown.size and unknown not in overwritten:
                self.call("zero", self.rate(unknown.block), unknown.size)
        for variable in self.system.variables.conforming:
            self.call("zero", variable.load, len(variable.load))

    def overwrites(self, unknown: Unknown) -> bool:
        """Return whether the caller is the first to write an unknown's rate. If so, it must write all of it."""
        if is_first := unknown not in self._written:
            self._written.add(unknown)
            self._overwritten.add(unknown)
        return is_first

    def require(self, variable: Variable) -> None:
        """Bring a variable up to date, unless the program has done so."""
        if variable in self._ready:
            return
        self._ready.add(variable)
        if variable in self._owners:
            self._owners[variable].bind(self)
        elif variable.definition:
            for source in variable.definition.sources:
                self.require(source)
            variable.definition.record(self)

    def require_all_in(self, forms: Sequence[Form]) -> None:
        """Do so for every variable that some forms hold."""
        if waiting := [variable for variable in self.system.variables.derived if variable not in self._ready]:
            used = {function for form in forms for function in form.coefficients()}
            for variable in waiting:
                if variable.function in used:
                    self.require(variable)

    def point(self, variable: CellVariable, block: slice) -> None:
        """Let a variable's values be a block of the state."""
        self._places[variable] = self.state(block)
        if not self._is_native:
            self.python(lambda time, state, _: setattr(variable, "values", state[block].reshape(variable.shape)))

    def filter(self, variable: CellVariable, limiter: StageLimiter) -> None:
        """Replace a variable's values by the limited ones."""
        if self._is_native:
            self._places[variable] = limiter.record_stage(self, self._places[variable])
            return
        address = np.zeros(1, dtype=np.intp)

        def limit(time: float, state: Array, rate: Array) -> None:
            variable.values = limiter.for_stage(variable.values)
            address[0] = variable.values.ctypes.data

        self.python(limit)
        self._places[variable] = self.call("dereference", address)

    def place(self, variable: CellVariable) -> Place | Array:
        """Return where a variable's values are when the program gets here. A derived one keeps its array."""
        return self._places.get(variable, variable.values)

    def budget(self, budget: Budget) -> Place:
        """Return the place of a budget's rate."""
        ledger = self.system.ledger
        return self.rate(ledger.block).after(ledger.slots[budget])
