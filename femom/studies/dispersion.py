"""The dispersion relation of a simulation's own hierarchy, about its mean initial state."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from femom.arrays import Array
from femom.diagnostics.local_changes import LocalChanges
from femom.errors import InputError
from femom.fluids.linearisation import VACUUM, linearise, roots
from femom.parallel import on_root
from femom.problem import checks
from femom.problem.fields import Maxwell, Prescribed
from femom.problem.profiles import PROFILE_KEYS
from femom.problem.species import Fluid, Particles, Species
from femom.simulation import Simulation
from femom.studies.kinetic import Maxwellian, kinetic_roots
from femom.symbolic.expression import is_zero

PARTICLE_DEGREE = 6  # of the warm fluid that stands in for particles with a thermal spread


class MeanPlasma:
    """All frequencies and wavenumbers are in the user's units."""

    def __init__(self, simulation: Simulation) -> None:
        problem = simulation._problem
        if problem.terms:
            raise InputError(
                "the dispersion relation would leave out your terms. Ask for it on a simulation without them."
            )
        medium = simulation._system.field.medium.uniform_values()
        if medium is None or not all(each.plasma for each in problem.materials.values()):
            raise InputError(
                "the dispersion relation is that of a uniform medium, but the materials differ from place to place. "
                "Ask for it on a simulation with none, or with only numbers in materials.default."
            )
        if any(isinstance(each, Particles) for each in problem.species):
            count = problem.settings.momentum_dimensions
            problem = replace(problem, species=tuple(_as_fluid(each, count) for each in problem.species))
            simulation = Simulation._of(simulation.mesh, problem)
        system, self._fields, self._medium = simulation._system, problem.fields, medium
        self._scales, domain = system.scales, system.domain
        own = self._fields.B if isinstance(self._fields, Maxwell) else [0, 0, 0]
        total = [a + b for a, b in zip(self._scales.to_solver(own, self._scales.magnetic), system.field.applied[3:])]
        self._magnetic = domain.statistics(total, "fields.B")[2]
        middle = ((domain.mesh.lower + domain.mesh.upper) / 2 / domain.mesh.length_unit).tolist()
        self._fluids = list(system.fluids.values())
        self._states = [domain.statistics(each.state_of(each.profile), each.model.label)[2] for each in self._fluids]
        self._species = [
            linearise(each, state, middle, self._magnetic.tolist()) for each, state in zip(self._fluids, self._states)
        ]
        self._collisions = LocalChanges(system, system.local_changes, middle).jacobian(
            np.concatenate([[], *self._states])
        )
        self._widths = [
            np.sqrt(domain.statistics([w * w for w in each.profile.widths], each.model.label)[2])
            for each in self._fluids
        ]

    def roots(self, k: float) -> Array:
        wavevector = np.array([k * self._scales.length, 0, 0])
        model = type(self._fields).__name__
        return roots(self._species, wavevector, model, self._collisions, self._medium) / self._scales.time

    def maxwellians(self) -> list[Maxwellian] | None:
        """The species as the kinetic relation takes them, or None where that relation does not apply."""
        result = []
        for fluid, state, widths in zip(self._fluids, self._states, self._widths):
            centre, moments = fluid.closure.centred(state.tolist())
            size = max(abs(self._magnetic).max(), 1e-300)
            oblique = (
                abs(self._magnetic[1:]).max() > 1e-9 * size
                or np.ptp(widths[1:] if len(widths) > 2 else 0) * size > 1e-14
            )
            if fluid.model.law or fluid.profile.overrides or oblique or max(map(abs, [*centre[1:], 0])) > 1e-9:
                return None
            if fluid.charge:
                result.append(
                    Maxwellian(
                        fluid.plasma_frequency(moments[fluid.closure.indices[0]]),
                        fluid.acceleration * self._magnetic[0],
                        centre[0],
                        widths,
                    )
                )
        is_plain = not (isinstance(self._fields, Prescribed) or self._collisions.any()) and self._medium == VACUUM
        return (result or None) if is_plain else None

    def kinetic_roots(self, k: float) -> Array:
        species, scales = self.maxwellians(), self._scales
        if species is None or not k:
            return np.zeros(0, dtype=complex)
        guesses = self.roots(k) * scales.time
        return kinetic_roots(species, abs(k) * scales.length, guesses, isinstance(self._fields, Maxwell)) / scales.time


def _as_fluid(species: Species, dimensions: int) -> Species:
    if not isinstance(species, Particles):
        return species
    if species.count is None:
        raise InputError(
            f"{species.label} is loaded from data, so it has no mean state to expand about. "
            "Describe it by density, velocity and thermal_speed."
        )
    warm = not any(map(is_zero, species.profile.thermal_speed[:dimensions]))
    keys = {key: getattr(species, key) for key in ("charge", "mass", "relativistic", "law", *PROFILE_KEYS)}
    return Fluid(species.name, degree=PARTICLE_DEGREE * warm, closure="warm" if warm else "exact", **keys)


def dispersion(simulation: Simulation, k: float | Sequence[float], plot: str | Path | None = None) -> Array:
    """Return all complex ω (1/s in SI) of waves exp(i k x − i ω t) about the mean initial state.

    Args:
        simulation: Whose own equations are linearised. Its mean state should be an equilibrium.
        k: One wavenumber or several (1/m in SI).
        plot: A file for a picture of the branches over that range of k, beside the kinetic ones.

    Returns:
        An array [wavenumber, root], or [root] for a single k.
    """
    wavenumbers = [checks.number(each, "k") for each in np.atleast_1d(np.asarray(k, dtype=object))]
    plasma = MeanPlasma(simulation)
    rows = [plasma.roots(each) for each in wavenumbers]
    most = max(map(len, rows), default=0)
    # At k = 0 the field along x is free, and no longer tied to the charge: that adds a root at rest.
    rows = [np.delete(row, abs(row).argmin()) if len(row) == most > min(map(len, rows)) else row for row in rows]
    if plot is not None:
        on_root(simulation.mesh.comm, lambda: _draw(plasma, wavenumbers, Path(plot)))
    return np.array(rows if np.ndim(k) else rows[0])


def _draw(plasma: MeanPlasma, wavenumbers: list[float], path: Path) -> None:
    from femom.results.drawing import panels, save

    low, high = min(wavenumbers), max(wavenumbers)
    samples = np.linspace(low if low < high else high / 50, high, 50)
    figure, (real, imaginary) = panels(2, size=(5.5, 4.2))
    own = [(k, root) for k in samples for root in plasma.roots(k)]
    largest = max(abs(root) for _, root in own)
    deepest = max(1.5 * max(abs(root.imag) for _, root in own), 0.05 * largest)
    kinetic = [
        (k, root)
        for k in samples
        for root in plasma.kinetic_roots(k)
        if abs(root) < 1.3 * largest and root.imag > -min(deepest, 0.5 * abs(root.real) + 1e-9 * largest)
    ]
    for points, style in (
        (kinetic, {"marker": "o", "facecolors": "none", "edgecolors": "C1", "label": "kinetic"}),
        (own, {"marker": ".", "s": 14, "color": "C0", "label": "this hierarchy"}),
    ):
        if points:
            k, omega = np.transpose(points)
            real.scatter(k.real, omega.real, **style)
            imaginary.scatter(k.real, omega.imag, **style)
    real.set(xlabel="k", ylabel="Re ω", title="frequency")
    imaginary.set(xlabel="k", ylabel="Im ω", title="growth rate")
    real.legend()
    if not kinetic:
        figure.suptitle(
            "kinetic branches need collisionless Maxwellians in vacuum, with drift and B along x", fontsize="medium"
        )
    save(figure, path)
