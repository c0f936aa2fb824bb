"""The system's own equations for a plane wave exp(i k·x − i ω t) about a uniform state."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
from ufl import Form

from femom.arrays import Array
from femom.codegen.variables import Variable, Variables
from femom.fem.cell_data import CellData
from femom.fem.domain import Domain
from femom.symbolic.calculus import derivative, directional_derivative
from femom.symbolic.expression import Expression, Scalar, evaluate, free_symbols, symbol
from femom.symbolic.external import calls
from femom.system.local import Factors, LocalForms
from femom.system.terms import Tag, Term
from femom.system.unknowns import Unknown

Slot = tuple[Variable, int]  # a component of an unknown


class PlaneWaves:
    """Coefficients are taken at a position, and data on the mesh with its mean over `domain`.

    `constraints` are forms that stay zero, as Gauss's law does. Each takes away one component of its unknown, and so a
    root at rest, unless some term breaks it. Methods are collective.
    """

    def __init__(
        self,
        variables: Variables,
        unknowns: Sequence[Unknown],
        terms: Sequence[Term],
        constraints: Mapping[Unknown, Form],
        domain: Domain,
        position: Sequence[float],
    ) -> None:
        self._domain, self._position = domain, {**dict(zip("xyz", position)), "t": 0.0}
        self._unknowns = [unknown for unknown in unknowns if any(term.unknown is unknown for term in terms)]
        self.slots = [
            (unknown.variable, c)
            for unknown in self._unknowns
            if unknown.variable
            for c in range(prod(unknown.variable.test.ufl_shape))
        ]
        self._symbols: dict[tuple[Variable, int, tuple[int, ...]], Expression] = {}
        local = LocalForms(variables, self._symbol)
        self._terms = [(term, local.factors(term)) for term in terms]
        self._masses = [(term, local.factors(term)) for unknown in self._unknowns if (term := unknown.mass())]
        given = [Term("constraint", unknown, form) for unknown, form in constraints.items()]
        self._constraints = [(term, local.factors(term)) for term in given]

    def _symbol(self, variable: Variable, component: int, axes: tuple[int, ...]) -> Scalar:
        return self._symbols.setdefault(
            (variable, component, tuple(sorted(axes))), symbol(f"local{len(self._symbols)}")
        )

    def rows(self, unknown: Unknown) -> list[int]:
        """Return the places of an unknown's components in a state."""
        return [k for k, (variable, _) in enumerate(self.slots) if variable is unknown.variable]

    def rows_of(self, term: Term) -> list[int]:
        """Return those of the unknown whose equation has a term."""
        assert term.unknown is not None
        return self.rows(term.unknown)

    def _values(self, state: Array) -> dict[str, Scalar]:
        given = dict(zip(self.slots, state.tolist(), strict=True))
        return {each.operands[0]: 0.0 if key[2] else given.get(key[:2], 0.0) for key, each in self._symbols.items()}

    def _uniform(self, expressions: Sequence[Scalar]) -> list[Scalar]:
        data = calls(expressions, CellData)
        means = self._domain.statistics(data, "the data on the mesh")[2].tolist() if data else []
        return evaluate(expressions, {}, dict(zip(data, means)))

    def rates(self, tags: Tag) -> Callable[[Array], Array]:
        """Return the function from a uniform state to its rate by the terms with some tags."""
        total: list[Scalar] = [0] * len(self.slots)
        for term, factors in (pair for pair in self._terms if pair[0].tags & tags):
            for c, row in enumerate(self.rows_of(term)):
                total[row] += factors.get((c, None), 0)
        total = self._uniform(total)
        return lambda state: np.array(evaluate(total, self._values(state) | self._position), dtype=float)

    @cached_property
    def _slopes(self) -> dict[Term, list[Scalar]]:
        """Each factor's derivative in the direction that the symbols named "d" and a symbol's name give."""
        direction = {each: symbol(f"d{each.operands[0]}") for each in self._symbols.values()}
        pairs = *self._terms, *self._masses, *self._constraints
        return {
            term: directional_derivative(self._uniform(list(factors.values())), direction) for term, factors in pairs
        }

    def _gradients(self, term: Term, state: Array, position: Mapping[str, Scalar]) -> Array:
        """Return [factor, symbol]: the derivatives of a term's factors."""
        directions = dict(zip((f"d{each.operands[0]}" for each in self._symbols.values()), np.eye(len(self._symbols))))
        with np.errstate(all="ignore"):
            rows = evaluate(self._slopes[term], self._values(state) | directions | dict(position))
        return np.reshape([np.broadcast_to(row, len(self._symbols)) for row in rows], (-1, len(self._symbols)))

    def about(self, state: Array, averaged: Tag = Tag.NONE) -> "Linearised":
        """Linearise. The coefficients of the terms with the `averaged` tags are their means over the mesh."""
        domain = self._domain

        def gradients(term: Term) -> Array:
            if not (term.tags & averaged and free_symbols(self._slopes[term]) & set("xyz")):
                return self._gradients(term, state, self._position)
            at_state = evaluate(self._slopes[term], self._values(state) | {"t": 0.0})
            entries = [
                each
                for factor in at_state
                for own in self._symbols.values()
                for each in derivative([factor], symbol(f"d{own.operands[0]}"))
            ]
            return domain.statistics(entries, f"the term {term.label}")[2].reshape(-1, len(self._symbols))

        def entries(pairs: Sequence[tuple[Term, Factors]]) -> list[tuple[Term, int, int | None, Array]]:
            return [(term, *key, row) for term, factors in pairs for key, row in zip(factors, gradients(term))]

        return Linearised(self, entries(self._terms), entries(self._masses), entries(self._constraints))

    def wave(self, wavevector: Array) -> Array:
        """Return [symbol, slot]: what each symbol is in a wave with the amplitude 1 in one slot."""
        places = {slot: k for k, slot in enumerate(self.slots)}
        matrix = np.zeros((len(self._symbols), len(self.slots)), dtype=complex)
        for row, (variable, component, axes) in zip(matrix, self._symbols):
            if (variable, component) in places:
                row[places[variable, component]] = np.prod(1j * wavevector[list(axes)])
        return matrix

    @property
    def evolved(self) -> list[int]:
        return [row for unknown in self._unknowns if not unknown.is_algebraic for row in self.rows(unknown)]


@dataclass(frozen=True)
class Linearised:
    """Each entry has a term, the test function's component and axis, and its factor's derivatives by the symbols."""

    waves: PlaneWaves
    terms: list[tuple[Term, int, int | None, Array]]
    masses: list[tuple[Term, int, int | None, Array]]
    constraints: list[tuple[Term, int, int | None, Array]]

    def _assembled(self, entries: Iterable[tuple[Term, int, int | None, Array]], wavevector: Array) -> Array:
        wave = self.waves.wave(wavevector)
        matrix = np.zeros((wave.shape[1], wave.shape[0]), dtype=complex)
        for term, component, axis, gradient in entries:
            matrix[self.waves.rows_of(term)[component]] += gradient * (1 if axis is None else -1j * wavevector[axis])
        return matrix @ wave

    def jacobian(self, wavevector: Array, tags: Tag | None = None) -> Array:
        """Return that of the terms with some tags, or of all."""
        return self._assembled([entry for entry in self.terms if tags is None or entry[0].tags & tags], wavevector)

    def roots(self, wavevector: Array) -> Array:
        """Return all ω, for a wavevector that is not zero."""
        jacobian, kept = self.jacobian(wavevector), self.waves.evolved
        if solved := [row for row in range(len(jacobian)) if row not in kept]:
            jacobian -= jacobian[:, solved] @ np.linalg.solve(jacobian[np.ix_(solved, solved)], jacobian[solved])
        rates = np.zeros_like(jacobian)
        rates[kept] = np.linalg.solve(self._assembled(self.masses, wavevector)[np.ix_(kept, kept)], jacobian[kept])
        constraints = self._assembled(self.constraints, wavevector)
        for rows in (self.waves.rows_of(term) for term in dict.fromkeys(entry[0] for entry in self.constraints)):
            constraint = constraints[rows[0]]
            if (abs(constraint @ rates) <= 1e-9 * (abs(constraint) @ abs(rates))).all():
                kept.remove(pivot := rows[abs(constraint[rows]).argmax()])
                rates -= np.outer(rates[:, pivot], constraint / constraint[pivot])
        found = np.linalg.eigvals(1j * rates[np.ix_(kept, kept)])
        return found[np.lexsort([found.imag, found.real.round(12)])]
