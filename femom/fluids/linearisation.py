"""The solver's own hierarchy, linearised about a uniform state."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from femom.arrays import Array
from femom.fluids.species import FluidSolver
from femom.physics.law import ELECTRIC_FIELD, MAGNETIC_FIELD
from femom.symbolic import variables
from femom.symbolic.calculus import derivative
from femom.symbolic.expression import Expression, Scalar, evaluate
from femom.symbolic.tracing import TIME
from femom.symbolic.variables import bind

VACUUM = 1.0, 1.0, 0.0


@dataclass(frozen=True)
class Linearised:
    """∂t δU + Σ_i advection[i] ∂_i δU = source δU + forcing (δE, δB), with current δU and charge δU."""

    advection: Array
    source: Array
    forcing: Array
    current: Array
    charge: Array


def linearise(fluid: FluidSolver, state: Array, position: Sequence[float], magnetic: Sequence[float]) -> Linearised:
    """About a state, in a uniform magnetic field. A law of the user's own is taken at the position."""
    closure, inside = fluid.closure, fluid.hierarchy.state
    values = {
        **bind(inside, state.tolist()),
        **bind(ELECTRIC_FIELD, [0.0] * 3),
        **bind(MAGNETIC_FIELD, magnetic),
        **dict(zip("xyz", position)),
        "t": 0.0,
    }

    def jacobian(functions: Sequence[Scalar], by: Sequence[Expression]) -> Array:
        columns = evaluate([entry for variable in by for entry in derivative(functions, variable)], values)
        return np.array(columns, dtype=float).reshape(len(by), len(functions)).T

    balance = closure.balance(inside, fluid.law_in([*ELECTRIC_FIELD, *MAGNETIC_FIELD]), fluid.hierarchy.x, TIME)
    gradient = variables.gradient(closure.differentiated, 3)
    values |= {entry.operands[0]: 0.0 for row in gradient for entry in row}
    transport = balance.transport(gradient)
    advection = np.zeros((3, closure.size, closure.size))
    for axis in range(fluid.domain.dimension):
        advection[axis] = jacobian([row[axis] for row in balance.flux], inside)
        advection[axis, :, : closure.differentiated] += jacobian(transport, [row[axis] for row in gradient])
    return Linearised(
        advection,
        jacobian(balance.source, inside),
        jacobian(balance.source, [*ELECTRIC_FIELD, *MAGNETIC_FIELD]),
        fluid.charge * jacobian(balance.flux[closure.density_slot], inside),
        fluid.charge * np.eye(closure.size)[closure.density_slot],
    )


def wave_matrix(
    species: Sequence[Linearised],
    wavevector: Array,
    fields: str,
    coupling: Array | float = 0.0,
    medium: Sequence[float] = VACUUM,
) -> Array:
    """The matrix whose eigenvalues are the ω of waves exp(i k·x − i ω t). `fields` names the field model.

    E along k follows from Gauss's law, and B along k is zero, so neither adds a root of its own.
    `coupling` is the Jacobian of further sources, by the states of all species. `medium` is ε, 1/μ and σ.
    """
    k, (permittivity, reluctivity, conductivity) = float(np.linalg.norm(wavevector)), medium
    along = wavevector / k if k else np.array([1.0, 0.0, 0.0])
    first = np.cross(np.eye(3)[np.argmin(abs(along))], along)
    across = np.array([first, np.cross(along, first)]) / np.linalg.norm(first)
    moments = sum(len(each.source) for each in species)
    extra = 4 * (fields == "Maxwell") + (fields != "Prescribed" and bool(conductivity or not k))
    rate = np.zeros((moments + extra, moments + extra), dtype=complex)
    field_values, current = np.zeros((6, len(rate)), dtype=complex), np.zeros((3, len(rate)))
    forcing, start = np.zeros((len(rate), 6)), 0
    for each in species:
        block = slice(start, start := start + len(each.source))
        rate[block, block] = each.source - 1j * np.tensordot(wavevector, each.advection, 1)
        forcing[block], current[:, block] = each.forcing, each.current
        if fields != "Prescribed" and not extra % 2:
            field_values[:3, block] = np.outer(along, each.charge / (1j * k * permittivity))
    rate[:moments, :moments] += coupling
    if fields == "Maxwell":
        e, b = slice(moments, moments + 2), slice(moments + 2, moments + 4)
        field_values[:3, e] = field_values[3:, b] = across.T
        curl = 1j * k * np.array([[0, -1], [1, 0]])
        rate[e, b], rate[b, e] = reluctivity * curl, -curl
        rate[e] = (rate[e] - across @ (current + conductivity * field_values[:3])) / permittivity
    if extra % 2:  # at k = 0, or if conduction moves charge too, E follows from Ampère's law
        field_values[:3, -1] = along
        rate[-1] -= along @ (current + conductivity * field_values[:3]) / permittivity
    return 1j * (rate + forcing @ field_values)


def roots(
    species: Sequence[Linearised],
    wavevector: Array,
    fields: str,
    coupling: Array | float = 0.0,
    medium: Sequence[float] = VACUUM,
) -> Array:
    found = np.linalg.eigvals(wave_matrix(species, wavevector, fields, coupling, medium))
    return found[np.lexsort([found.imag, found.real.round(12)])]
