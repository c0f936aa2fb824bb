"""What the perfectly matched layers add to Maxwell's equations."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from femom.arrays import Array
from femom.boundaries.incoming import Wave
from femom.boundaries.pml import forms as pml
from femom.boundaries.pml.geometry import GRADING, Layer, stretched_axes, total_rates
from femom.boundaries.pml.jumps import JumpDamping
from femom.codegen.lowering import LabelledForm
from femom.codegen.operators import FormCompiler, Operator
from femom.codegen.variables import FieldVariable
from femom.coupling.fields import ElectromagneticField
from femom.fem.domain import RowReader
from femom.fem.space import ELECTRIC, Space
from femom.fields import forms as maxwell
from femom.fields.waves import Waves
from femom.physics.law import ELECTRIC_FIELD, MAGNETIC_FIELD
from femom.solvers.mass import Mass
from femom.symbolic.expression import symbols
from femom.symbolic.functions import apply, maximum

SHIFT = 0.2  # α, in crossings of the mesh by light. Without it, a static field in a layer would grow without end.
DAMPED = 0.25  # of the peak σ: the greatest rate at which unresolved waves are damped
NEGLIGIBLE = 1e-10  # of the largest current
CURRENT = symbols("layer_current", 3)


class MatchedLayers:
    """Their unknown is `memory`. `incoming` has the waves that enter, by the keys of their sides."""

    def __init__(
        self,
        layers: Sequence[Layer],
        incoming: Mapping[Any, Wave],
        field: ElectromagneticField,
        mass: Mass,
        waves: Waves,
        compiler: FormCompiler,
    ) -> None:
        assert field.electric and field.magnetic
        self.layers, self._mass, self._waves, self._compiler = layers, mass, waves, compiler
        self._electric, self._magnetic, self._medium = field.electric, field.magnetic, field.medium
        self._domain = domain = compiler.variables.domain
        axes = stretched_axes(layers)
        rates = partial(total_rates, axes=axes, radial_axis=domain.radial_axis)
        self._sides = {a.side.key: [b for b in layers if b.side is a.side] for a in layers}
        passing = []
        for key in (key for key in incoming if key in self._sides):
            wave, index = incoming[key], field.medium.index_on(self._sides[key][0].side.markers)
            passing.append(pml.Incident(rates(self._sides[key]), wave.electric, [index * b for b in wave.magnetic]))
        extent = max(domain.mesh.upper - domain.mesh.lower) / domain.mesh.length_unit
        stretching = pml.Stretching(axes, rates(layers), float(SHIFT / extent))
        self._response = pml.Response(stretching, ELECTRIC_FIELD, MAGNETIC_FIELD, CURRENT, passing, domain.dimension)
        self._fastest_decay = max(each.peak_rate for each in layers) + stretching.shift

        damping = reduce(maximum, [each.peak_rate * apply("minimum", each.depth**GRADING, DAMPED) for each in layers])
        self._jumps = JumpDamping(damping, field, mass, waves) if domain.dimension == 3 else None

        # Projected on polynomials, the memory would have modes that grow in the corners.
        cells = np.flatnonzero(np.any([each.cells for each in layers], axis=0))
        self.memory = compiler.variables.point_variable(len(self._response.changes), cells)
        self.size = self.memory.values.size
        self._current = compiler.variables.field_variable(Space(domain, ELECTRIC))
        self._at = field.pointwise.given(
            [*self._response.changes, *CURRENT], [*self.memory.function, *self._current.function]
        )
        self._tested, self._curled = field.magnetic.space.vector(), mass.space.vector()
        self._shares = [self._shares_of(each.space) for each in (field.electric, field.magnetic)]
        self._unknowns_inside = np.flatnonzero(sum(self._shares[0].values()))

    def _shares_of(self, space: Space) -> dict[Any, Array]:
        """Return how much of each unknown belongs to each side. In a corner it is shared."""
        counts = {
            key: space.halo.summed(
                space.add_cells(np.outer(sum(each.cells for each in layers), np.ones(space.cell_size)))
            )
            for key, layers in self._sides.items()
        }
        return {key: each / np.maximum(sum(counts.values()), 1) for key, each in counts.items()}

    @cached_property
    def operator(self) -> Operator:
        at, response, dx = self._at, self._response, self._domain.dx
        permittivity, reluctivity = self._medium.permittivity.ufl, self._medium.reluctivity.ufl
        forms = {
            "E/pml": maxwell.current(permittivity * at(response.current), self._electric.test, dx),
            "H/pml": pml.magnetisation(reluctivity * at(response.magnetisation), self._magnetic.test, dx),
            "pml/memory": pml.memory_rate(at(list(response.changes.values())), self.memory.test, dx),
        }
        return self._compiler.operator([LabelledForm(label, form) for label, form in forms.items()])

    def matrix_forms(self) -> dict[str, Any]:
        """Return what `H/pml` and the transposed curl add up to, and the damping of jumps."""
        electric, dx = self._electric, self._domain.dx
        change = -self._medium.reluctivity.ufl * self._at(self._response.magnetisation)
        forms = {"E/pml.curl": maxwell.ampere_curl(change, electric.test, dx)}
        if self._jumps:
            forms["E/pml.jumps"] = self._jumps.form(
                maxwell.curl(electric.function, dx), maxwell.curl(electric.test, dx)
            )
        return forms

    def load(self, state: Array) -> None:
        self.memory.values = state.reshape(self.memory.shape)

    def add_rates(
        self, time: float, species: Array, sources: dict[FieldVariable, Array], rate: Array
    ) -> dict[Any, float]:
        """Write the memory's rate, and add the layers' load to the sources. Collective.

        `species` is the load −(J, w) of their currents. Return this rank's share of the power of each side's layers.
        """
        electric, magnetic = self._electric, self._magnetic
        sizes = abs(currents := species + sources.get(electric, 0))
        inside, largest = self._domain.maxima([each.max(initial=0) for each in (sizes[self._unknowns_inside], sizes)])
        self._current.set(-self._mass.solve(currents) if inside > NEGLIGIBLE * largest else np.zeros(len(currents)))
        before = [each.load.copy() for each in (electric, magnetic)]
        electric.load.fill(0)
        magnetic.load.fill(0)
        self.operator(time, rate)
        load, self._tested.array_w[:] = (each.space.halo.summed(each.load).copy() for each in (electric, magnetic))
        electric.load[:], magnetic.load[:] = before
        curl = self._waves.curl_of(electric.owned)
        if self._jumps:
            self._tested.array[:] += self._jumps(curl)
        work = load * electric.owned, self._tested.array_r * curl
        powers = {key: float(sum(a[key] @ b for a, b in zip(self._shares, work))) for key in self._sides}
        self._waves.curl.multTranspose(self._tested, self._curled)
        sources[electric] = sources.get(electric, 0) + load + self._curled.array_r
        return powers

    def widened(self, radius: float) -> float:
        """Return a bound on the spectral radius, given that of the waves and walls without the layers."""
        return radius + self._fastest_decay + (self._jumps.fastest_decay if self._jumps else 0.0)

    def stored(self, state: Array) -> dict[str, Array]:
        """Return the memory in a form that does not depend on the ranks."""
        rows = np.take_along_axis(state.reshape(self.memory.shape), self._portable_points[..., None], 1)
        return {"id": self._domain.mesh.cell_ids[self.memory.cells], "memory": rows}

    def restored(self, read: RowReader) -> Array:
        """The inverse of `stored`."""
        ids = self._domain.mesh.cell_ids[self.memory.cells]
        rows = read(lambda arrays: np.isin(arrays["id"], ids))
        memory = rows["memory"][np.argsort(rows["id"])[np.argsort(np.argsort(ids))]]
        return np.take_along_axis(memory, np.argsort(self._portable_points, axis=1)[..., None], 1).ravel()

    @cached_property
    def _portable_points(self) -> Array:
        reference = self._domain.reference
        return reference.portable_order(reference.rule.points, self._domain.mesh.vertex_order)[self.memory.cells]
