"""The rows of diagnostics.csv."""

import numpy as np

from femom.errors import InputError
from femom.timestepping.integrator import Evolution
from femom.discretization.observer import Observer, Places


class Diagnostics:
    def __init__(self, evolution: Evolution, probes: dict[str, list[float]]) -> None:
        self._evolution, self._system = evolution, evolution.system
        mesh = evolution.context.domain.mesh
        for name, point in probes.items():
            if len(point) < mesh.dimension or any(point[mesh.dimension :]):
                raise InputError(
                    f"the probe '{name}' has {len(point)} coordinate(s), but the mesh is "
                    f"{mesh.dimension}D. Give it {mesh.dimension}."
                )
        self._probes = list(probes)
        if probes:
            self._observer = Observer(self._system, degree=2)
            self._places = Places(self._system, np.array([point[: mesh.dimension] for point in probes.values()]))
            for (name, point), found in zip(probes.items(), self._places.found):
                if not found:
                    raise InputError(
                        f"the probe '{name}' at {point} lies outside the mesh, which spans "
                        f"{mesh.lower.round(12).tolist()} to {mesh.upper.round(12).tolist()}. Move it inside."
                    )

    def row(self, time: float) -> dict[str, float]:
        """Every column, in the user's units, at the evolution's present state. `time` is its time in those units."""
        evolution, system = self._evolution, self._system
        clock, state, scales = evolution.clock, evolution.state, evolution.context.scales
        system.load(clock.time, state)
        electric, magnetic = system.fields.energies()
        totals = system.species_totals(clock.time, state)
        energy = electric + magnetic + totals[:, 0].sum()
        clock.peak_energy = max(clock.peak_energy, electric + magnetic)
        if not clock.steps:
            clock.initial_masses = totals[:, 1].tolist()
        momentum = (system.fields.momentum() + totals[:, 2:].sum(axis=0)) * scales.energy / scales.speed
        gauss, divergence = system.fields.residuals(state[system.field_block], system.charges(state), clock.peak_energy)
        row = {
            "time": time,
            "energy": energy * scales.energy,
            "energy_electric": electric * scales.energy,
            "energy_magnetic": magnetic * scales.energy,
            **{f"{each.name}.energy": total * scales.energy for each, total in zip(system.species, totals[:, 0])},
            **dict(zip(("momentum_x", "momentum_y", "momentum_z"), momentum)),
            **{f"{each.name}.mass": total * each.mass_unit for each, total in zip(system.species, totals[:, 1])},
            "gauss_residual": gauss,
            "div_b": divergence,
            **self._budgets(energy, totals[:, 1].tolist()),
            **{f"{each.name}.{name}": value for each in system.species for name, value in each.counters.items()},
        }
        if evolution.correction is not None:
            row["energy_correction"] = evolution.correction.total * scales.energy
        if not system.charge_is_linear:
            row["gauss_correction"] = clock.gauss_correction / np.sqrt(clock.peak_energy or 1)
        if self._probes:
            self._observer.look(clock.time, state)
            for probe, values in zip(self._probes, self._observer.at(self._places)):
                row |= {f"{probe}.{name}": value for name, value in zip(self._observer.names, values)}
        return {name: float(value) for name, value in row.items()}

    def _budgets(self, energy: float, masses: list[float]) -> dict[str, float]:
        """Each flow's total since time zero, and what the flows leave unexplained."""
        clock, system, unit = self._evolution.clock, self._system, self._evolution.context.scales.energy
        flows = system.flow_totals(self._evolution.state)
        budget = {flow.column: total * unit for flow, total in flows.items() if flow.quantity == "energy"}
        budget["energy_residual"] = (energy - clock.initial_energy) * unit - sum(budget.values())
        charge = {"charge": 0.0, "charge_residual": 0.0}
        for species, mass, initial in zip(system.species, masses, clock.initial_masses):
            gains = {
                flow: total * species.mass_unit
                for flow, total in flows.items()
                if flow.quantity == "mass" and flow.receiver == species.name
            }
            residual = (mass - initial) * species.mass_unit - sum(gains.values())
            budget |= {**{flow.column: gain for flow, gain in gains.items()}, f"{species.name}.mass_residual": residual}
            ratio = species.model.charge / species.model.mass
            charge["charge"] += mass * species.mass_unit * ratio
            charge["charge_residual"] += residual * ratio
            for flow, gain in gains.items():
                if ratio:
                    charge[f"charge_in.{flow.source}"] = charge.get(f"charge_in.{flow.source}", 0.0) + gain * ratio
        return budget | charge
