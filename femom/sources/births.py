"""What one source adds to one species, as expressions in position, time and the states of the fluids."""

from collections.abc import Mapping, Sequence

import numpy as np

from femom.arrays import Array
from femom.coupling.species import SpeciesSolver
from femom.errors import InputError
from femom.fluids.species import FluidSolver
from femom.parallel import together
from femom.physics.collisions.base import Partner
from femom.problem.local_state import LocalState
from femom.problem.sources import Source
from femom.symbolic.expression import Expression, Scalar, free_symbols
from femom.symbolic.functions import maximum, sqrt
from femom.symbolic.variables import bind, coupled
from femom.system.budget import BudgetTerm

Blocks = Mapping[SpeciesSolver, Array]  # each species' part of a state
LEAST = 1e-30  # density and variance that a formula sees: it may divide by them, and vacuum must not seed an avalanche


class FluidStates:
    """Symbols for the states of all fluids, and their values within cells."""

    def __init__(self, fluids: Sequence[FluidSolver]) -> None:
        self.symbols = {each: coupled(k, each.closure.size) for k, each in enumerate(fluids)}

    def local(self, names: Sequence[str]) -> dict[str, LocalState]:
        """Return what formulas see of these fluids."""
        found = {}
        for own in (each for each in self.symbols if each.name in names):
            partner, model = Partner(own.closure, self.symbols[own]), own.model
            density, speed = maximum(partner.density, LEAST), sqrt(abs(partner.variance) + LEAST)
            found[own.name] = LocalState(model.charge, model.mass, density * own.density_unit, speed * own.scales.speed)
        return found

    def _read(self, expressions: Sequence[Scalar]) -> list[FluidSolver]:
        used = free_symbols(expressions)
        return [own for own, names in self.symbols.items() if used & free_symbols(names)]

    def values(self, expressions: Sequence[Scalar], blocks: Blocks, basis: Array) -> dict[str, Array]:
        """Return those that the expressions need as [cell, point], given the basis [point, node] of all cells."""
        values: dict[str, Array] = {}
        for own in self._read(expressions):
            values |= bind(self.symbols[own], np.moveaxis(basis @ own.nodal(blocks[own]), -1, 0))
        return values

    def values_at(self, expressions: Sequence[Scalar], blocks: Blocks, cells: Array, basis: Array) -> dict[str, Array]:
        """Return the same for points that each have a cell of their own."""
        values: dict[str, Array] = {}
        for own in self._read(expressions):
            values |= bind(self.symbols[own], np.einsum("pn,pnc->cp", basis, own.nodal(blocks[own])[cells]))
        return values


class Births:
    """`profile` is in the solver's units, and its density is the rate."""

    speed: Scalar  # of the signals in what is born
    stiffness: float  # turns a speed into a spectral radius
    diluted: Scalar = 0  # the density, if the source dilutes a velocity that is no quotient with it

    def __init__(self, source: Source, species: SpeciesSolver, states: FluidStates) -> None:
        self.source, self.species, self.states = source, species, states
        born, scales = source.born(species.model, states.local(source.read())), species.scales
        self.profile = species.scaled(born)
        self.rate: Expression = self.profile.density * scales.time
        (self._temperature,) = scales.to_solver(born.temperature)
        self._highest: dict[str, float] = {}  # so far, which tells a negative value from round-off
        self.budget_terms = [BudgetTerm(quantity, source.name, species.name) for quantity in ("energy", "mass")]

    def at_points(self, expressions: Sequence[Scalar], time: float, blocks: Blocks) -> Array:
        """Return [cell, quadrature point, expression]. Collective."""
        domain, reference = self.species.domain, self.species.domain.reference
        values = self.states.values(expressions, blocks, reference.values)
        return together(
            domain.comm, lambda: domain.evaluate(expressions, reference.rule.points, slice(None), time, values)
        )

    def greatest(self, expressions: Sequence[Scalar], time: float, blocks: Blocks) -> list[float]:
        """Return the greatest finite value of each expression, or zero. Collective."""
        values = self.at_points(expressions, time, blocks)
        return self.species.domain.maxima(values.max(axis=(0, 1), initial=0, where=np.isfinite(values)).tolist())

    def check(self, time: float, blocks: Blocks) -> None:
        """Raise InputError if the rate or the temperature is negative. Collective."""
        species, scales = self.species, self.species.scales
        values = self.at_points([self.rate * (species.density_unit / scales.time), self._temperature], time, blocks)
        finite = np.isfinite(values)
        extremes = [each.max(axis=(0, 1), initial=0) for each in (np.where(finite, [values, -values], 0))]
        found = species.domain.maxima(np.concatenate([*extremes, ~finite.all(axis=(0, 1))]).tolist())
        for key, highest, deepest, undefined in zip(("rate", "temperature"), *np.reshape(found, (3, 2)), strict=True):
            label, when = f"{self.source.label}.{key}", f" at t = {time * scales.time:.6g}" * bool(time)
            self._highest[key] = max(highest, self._highest.get(key, 0))
            if deepest > 1e-12 * self._highest[key]:
                raise InputError(f"{label} falls to {-deepest:.3g}{when}, but cannot be negative. Use max(0, ...).")
            if undefined and not time:
                raise InputError(f"{label} is not finite everywhere. Check its roots, logarithms and divisions.")
