"""How long a run with the exact closure can be trusted.

From degree 2 (or 1, with a mean P) the closure has a spurious mode whose growth rate rises with the wavenumber. The
fastest that the mesh holds grows from the initial state's own roughness until it is as large as the solution.
"""

import math
from dataclasses import dataclass

import numpy as np

from femom.arrays import Array
from femom.discretization.fluid.linearisation import Linearised, linearise, roots
from femom.discretization.fluid.roughness import NOISY, measure, steepest_slope
from femom.discretization.fluid.solver import FluidSolver
from femom.discretization.system import System

# The fastest mode's wavenumber, times the cell's width over the order, by dimension; fitted to observed growth.
WAVENUMBER = {1: 2.2, 2: 0.8, 3: 0.35}
ROUND_OFF = 1e-15
DRIVEN_FOLDINGS = 10.0  # for waves that a source makes later, whose roughness cannot be seen yet


@dataclass(frozen=True)
class Forecast:
    """How long a run can be trusted.

    Attributes:
        trusted_until: The time at which the exact closure is expected to fail (s in SI), or infinity.
        cause: `"spurious instability"`, `"wave breaking"`, or None if nothing is foreseen.
        species: The species that fails first.
        growth_rate: That of the fastest spurious mode on this mesh (1/s in SI).
    """

    trusted_until: float = math.inf
    cause: str | None = None
    species: str | None = None
    growth_rate: float = 0.0

    def __str__(self) -> str:
        if self.cause is None:
            return (
                "no spurious instability that would end the run. A cold flow may still break, and the monitor then "
                'stops the run, unless on_breakdown = "particles".'
            )
        start = f"the exact closure of '{self.species}' can be trusted until about t = {self.trusted_until:.3g}"
        if self.cause == "wave breaking":
            return f'{start}, when its flow breaks. To go on past that, set on_breakdown = "particles".'
        return (
            f"{start}. It is ill-posed: a spurious instability grows at a rate of {self.growth_rate:.3g} on this "
            'mesh, and faster on a finer one. For long runs set closure = "warm", or on_breakdown = "particles".'
        )


def noise_limit(signal: float) -> float:
    """The roughness at which noise rivals a signal of this size. With no signal, it is the state that counts."""
    return NOISY * min(signal, 1.0) if signal > 1e-12 else NOISY


def forecast(system: System, state: Array) -> Forecast:
    found = [Forecast()]
    system.load(0.0, state)
    for fluid, block in zip(system.species, system.blocks):
        if isinstance(fluid, FluidSolver) and fluid.closure.ill_posed and fluid.model.on_breakdown == "stop":
            found += [_wave_breaking(fluid, state[block]), _spurious(system, state, fluid, state[block])]
    growth = max(each.growth_rate for each in found)
    first = min(found, key=lambda each: each.trusted_until)
    return Forecast(first.trusted_until, first.cause, first.species, growth)


def _wave_breaking(fluid: FluidSolver, state: Array) -> Forecast:
    """A sheet of fluid is squeezed as 1 − (rate/ω) sin ωt, which reaches zero if the rate exceeds ω."""
    rate, density = steepest_slope(fluid, state)
    frequency = fluid.plasma_frequency(density)
    if fluid.model.law is not None or rate <= max(frequency, 1e-11):
        return Forecast()
    time = math.asin(frequency / rate) / frequency if frequency else 1 / rate
    return Forecast(time * fluid.scales.time, "wave breaking", fluid.name)


def _spurious(system: System, state: Array, fluid: FluidSolver, own: Array) -> Forecast:
    domain, unit = fluid.domain, fluid.scales.time
    if not (fluid.spread and fluid.plasma_frequency(1.0)):
        return Forecast()
    means = domain.cell_means(fluid.nodal(own))[:, fluid.closure.density_slot :]
    spreads = (abs(means[:, 1:]) ** (1 / np.array([sum(index) for index in fluid.closure.indices[1:]]))).max(axis=1)
    risk = np.round(np.log(np.maximum(spreads / domain.cell_widths, 1e-300)), 8)
    cell = np.lexsort([domain.mesh.cell_ids, risk])[-1]
    owner = max(domain.comm.allgather((risk[cell], domain.mesh.cell_ids[cell], domain.comm.rank)))[2]
    wavenumber = WAVENUMBER[domain.dimension] * domain.order / domain.comm.bcast(domain.cell_widths[cell], owner)
    species = _linearised_at(system, state, int(cell), owner)
    model = type(fluid.field.model).__name__
    growth = max(roots(species, wavenumber * axis, model).imag.max() for axis in np.eye(3)[: domain.dimension])
    if growth < 1e-3 * min(wavenumber * fluid.spread, fluid.plasma_frequency(1.0)):
        return Forecast()

    # The roughness that the first moments of the run will add, with the fields held as they are.
    later, rate, interval = own.copy(), np.empty_like(own), 0.5 / max(growth, fluid.plasma_frequency(1.0))
    seed, signal = ROUND_OFF, 0.0
    for _ in range(2):
        fluid.rate(0.0, later, rate, np.zeros(len(fluid.budget_terms)))
        later += interval * rate
        roughness = measure(fluid, later)
        signal = max(signal, roughness.signal)
        seed = max(seed, domain.maximum(roughness.moments))
    foldings = float(
        np.clip(
            math.log(noise_limit(signal) / seed),
            4.0,
            DRIVEN_FOLDINGS if system.fields.is_driven or system.terms else np.inf,
        )
    )
    return Forecast(foldings / growth * unit, "spurious instability", fluid.name, growth / unit)


def _linearised_at(system: System, state: Array, cell: int, owner: int) -> list[Linearised]:
    """All fluids, about their mean state in one rank's cell."""
    domain, cells = system.domain, slice(cell, cell + 1)
    fluids = [(each, block) for each, block in zip(system.species, system.blocks) if isinstance(each, FluidSolver)]
    fields = system.field.at_centres(cells)
    centre = domain.reference.vertices.mean(axis=0)[None]
    total = [a + b for a, b in zip(system.field.symbols, system.field.applied)][3:]
    position, magnetic, means = domain.comm.bcast(
        (
            domain.positions(centre, cells).ravel().tolist(),
            domain.evaluate(total, centre, cells, 0.0, fields).ravel().tolist(),
            [domain.cell_means(each.nodal(state[block]))[cell] for each, block in fluids],
        ),
        owner,
    )
    return [linearise(each, mean, position, magnetic) for (each, _), mean in zip(fluids, means)]
