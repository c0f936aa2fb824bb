"""One particle's equations, as expressions in the entries of its row: momentum, position, then the moments W."""

from collections.abc import Mapping, Sequence
from functools import cached_property

from femom.coupling.species import SpeciesComponent
from femom.physics.closures import exact
from femom.physics.functional import Functional, mapped, mirror
from femom.physics.indices import AXES, Index, multi_indices
from femom.physics.jets import Jet
from femom.physics.jets import variables as jet_variables
from femom.physics.law import Law, Vector
from femom.symbolic import variables
from femom.symbolic.calculus import derivative
from femom.symbolic.expression import Expression, Scalar, symbols
from femom.symbolic.functions import dot, padded
from femom.symbolic.tracing import TIME, at
from femom.symbolic.variables import bind

SLOTS = 8  # the values that a particle gathers from the grid: E and B first


class ParticleEquations:
    """`fields` says which components of E and B are gathered, and `declared` has the symbols in other slots."""

    def __init__(self, species: SpeciesComponent, fields: Sequence[bool], declared: Mapping[int, Expression]) -> None:
        self._species, self._fields, self.declared = species, fields, declared
        self.gathers = any(fields) or bool(declared)
        self.degree = degree = species.model.degree
        self.momenta, self.dimension = species.dimensions, species.domain.dimension
        self.radial_axis = species.domain.radial_axis
        self.indices = multi_indices(self.momenta + self.dimension, degree)
        self.powers = multi_indices(self.dimension, degree)  # of the position alone
        self.weight = self.momenta + self.dimension  # the column of W_0
        self.position = slice(self.momenta, self.weight)
        self.size = self.weight + len(self.indices)
        self.row = variables.inside(self.size)
        self.moments = dict(zip(self.indices, self.row[self.weight :]))
        self._jets = jet_variables(self.row[: self.weight], degree)
        self._u, self._x = self._jets[: self.momenta], self._jets[self.momenta :]
        self.gathered = {power: symbols(f"gathered{k}_", SLOTS) for k, power in enumerate(self.powers)}

    @cached_property
    def _series(self) -> list[Jet]:
        """What is gathered enters as Taylor series, through the kernel's derivatives."""
        places = {(*[0] * self.momenta, *power): values for power, values in self.gathered.items()}
        return [self._jets[0].like({index: values[slot] for index, values in places.items()}) for slot in range(SLOTS)]

    def _named(self, values: Sequence[Scalar]) -> dict[str, Scalar]:
        return bind(list(self.declared.values()), [values[slot] for slot in self.declared])

    def _law(self, values: Sequence[Scalar]) -> Law:
        """Return the law, given what is in the slots."""
        fields = [value if used else 0 for value, used in zip(values, self._fields)]
        return self._species.law_in(self._species.applied, fields, self._named(values))

    def column(self, power: Index) -> int:
        """That of the moment in position alone."""
        return self.weight + self.indices.index((*[0] * self.momenta, *power))

    def moment_name(self, index: Index) -> str:
        """Such as "x_ux"."""
        names = [*AXES[: self.dimension], *(f"u{axis}" for axis in AXES[: self.momenta])]
        counts = [*index[self.momenta :], *index[: self.momenta]]
        return "_".join(name for name, count in zip(names, counts) for _ in range(count))

    def rates(self, drift: bool = True, kick: bool = True) -> list[Scalar]:
        """They are the sum of those of the `drift` in position and of the `kick` in momentum."""
        law = self._law(self._series)

        def flow(z: Vector) -> list[Scalar]:
            u, x = z[: self.momenta], z[self.momenta :]
            force = law.F(u, x, TIME) if kick else [0] * self.momenta
            return [*force, *(law.G(u, x, TIME)[: self.dimension] if drift else [0] * self.dimension)]

        velocity, moments = exact.particle_rates(self.row[: self.weight], self.moments, flow)
        return [*velocity, *moments.values()]

    def squared_turning(self) -> list[Scalar]:
        """Return the square of about the highest frequency in the row, for the drift and for the kick."""
        law, u, x = (
            self._law(self.gathered[self.powers[0]]),
            self.row[: self.momenta],
            self.row[self.position],
        )
        found = []
        for flow, moved in ((law.G(u, x, TIME)[: self.dimension], x), (law.F(u, x, TIME), u)):
            slopes = [slope for each in moved for slope in derivative(flow, each)]
            found.append(dot(slopes, slopes) * (max(self.degree, 1) ** 2 / 2))
        return found

    def azimuthal_speed(self) -> Scalar:
        """Return the third component of G at the particle's centre."""
        return padded(self._law([0] * SLOTS).G(self.row[: self.momenta], self.row[self.position], TIME))[2]

    def current(self) -> list[list[Scalar]]:
        """[component, power], for a unit charge."""
        return [
            exact.deposited(self.moments, g, self.powers) for g in self._law(self._series).G(self._u, self._x, TIME)
        ]

    def average(self, expression: Scalar) -> Scalar:
        """Of an expression in MOMENTUM, POSITION and TIME."""
        return Functional(self.moments)(at([expression], self._u, self._x, others=self._named(self._series))[0])

    def totals(self) -> list[Scalar]:
        average, inertia = Functional(self.moments), self._species.inertia
        energy = self._species.law.energy(self._u, self._x, TIME)
        return [average(energy) * inertia, average(1), *(average(each) * inertia for each in padded(self._u))]

    def reflected(self) -> list[Scalar]:
        """The row's momentum and moments in a mirror with the symbolic normal. The position is left as it is."""
        normal = variables.normal(self.dimension)
        momentum, position = mirror(normal, self.momenta), mirror(normal, self.dimension)
        both = [row + [0] * self.dimension for row in momentum] + [[0] * self.momenta + row for row in position]
        return [
            *(dot(row, self.row) for row in momentum),
            *self.row[self.position],
            *mapped(self.moments, both).values(),
        ]
