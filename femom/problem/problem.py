"""A whole problem apart from its mesh, and the checks that span its parts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import comb
from typing import Any

from femom.problem import checks
from femom.errors import InputError, suggestion
from femom.problem.fields import Boundary, Electrostatic, Fields, Maxwell, Prescribed
from femom.problem.profiles import PROFILE_KEYS, Profile, read_profile
from femom.problem.settings import MAX_ORDER, Settings
from femom.problem.species import Fluid, Species
from femom.physics.indices import AXES, letters
from femom.symbolic.expression import is_zero
from femom.physics.units import UNITS

MAX_OPERATIONS = 150_000


@dataclass(frozen=True)
class Problem:
    species: tuple[Species, ...]
    fields: Fields
    boundaries: dict[Any, Boundary]
    settings: Settings

    def __post_init__(self) -> None:
        names = [each.name for each in self.species]
        for each in self.species:
            if names.count(each.name) > 1:
                raise InputError(f"two species are called '{each.name}'. Rename one.")
            if each.law is not None:
                each.law.traced(self.settings.momentum_dimensions, f"{each.label}.law")
            if isinstance(each, Fluid):
                self._check_size(each)
        if not self.species and isinstance(self.fields, Prescribed):
            raise InputError("there is nothing to solve: the fields are prescribed, and there is no species. Add one.")
        if self.settings.scheme == "imex" and not isinstance(self.fields, Maxwell):
            raise InputError('the imex scheme treats light waves implicitly, and only Maxwell has them. Use "rk4".')
        for key, boundary in self.boundaries.items():
            self._check_boundary(f"boundaries.{key}", boundary, names)
        self._check_momentum_dimensions()

    def order(self, dimension: int) -> int:
        """The polynomial order: as asked, or the least that suits every species."""
        most = MAX_ORDER[dimension]
        if self.settings.order is not None:
            return checks.whole_number(self.settings.order, f"discretization.order, in {dimension}D,", 1, most)
        wanted = [each.degree + 2 if getattr(each, "closure", "") == "exact" else 3 for each in self.species]
        return min(max(wanted, default=3), most)

    def inflow(self, key: Any, species: Species) -> Profile:
        """What enters through a boundary."""
        given = self.boundaries[key].inflow.get(species.name, {})
        own = {name: getattr(species, name) for name in PROFILE_KEYS}
        if "velocity" in given or "proper_velocity" in given:
            own.update(velocity=None, proper_velocity=None)
        return read_profile({**own, **given}, f"boundaries.{key}.inflow.{species.name}", timed=True)

    def _check_boundary(self, label: str, boundary: Boundary, names: list[str]) -> None:
        for name in [*boundary.species, *boundary.inflow]:
            if name not in names and (name != "default" or name in boundary.inflow):
                raise InputError(f"{label} names the unknown species '{name}'. {suggestion(name, names)}")
        if not isinstance(self.fields, Maxwell) and boundary.fields == "absorbing":
            raise InputError(
                f"{label}: only Maxwell's equations have waves to absorb or let in. "
                'Use fields = "conductor" or "magnetic".'
            )
        if not isinstance(self.fields, Electrostatic) and not is_zero(boundary.potential):
            raise InputError(f'{label}.potential needs the "electrostatic" model of the fields.')

    def _check_size(self, fluid: Fluid) -> None:
        components = self.settings.momentum_dimensions
        moments = comb(fluid.degree + components, components)
        if fluid.closure == "warm":  # shifts of the basis, and a Taylor series for each moment if G is not linear
            terms = comb(min(fluid.degree, 4) + components, components) if fluid.relativistic or fluid.law else 1
            operations = moments * components * (4 * fluid.degree + 8 * terms)
        else:  # every pair of a moment and a Taylor coefficient
            pairs = comb(fluid.degree + 2 * components, fluid.degree)
            operations = 12 * components * (pairs if fluid.relativistic or fluid.law else moments)
        if operations > MAX_OPERATIONS:
            raise InputError(
                f"{fluid.label}: degree {fluid.degree} with {components} momentum components has {moments} moments, "
                f"and its kernel would take about {operations:,} operations a point; the limit is {MAX_OPERATIONS:,}. "
                "Lower the degree or discretization.momentum_dimensions."
            )

    def _check_momentum_dimensions(self) -> None:
        """Refuse whatever would set a momentum component moving that has been left out."""
        count = self.settings.momentum_dimensions
        offenders = []
        for each in self.species:
            profiles = [each.profile, *(self.inflow(key, each) for key in self.boundaries)]
            offenders += [
                f"the {AXES[axis]} velocity of {each.label}"
                for axis in range(count, 3)
                if any(not is_zero(profile.drift[axis]) for profile in profiles)
            ]
            offenders += [
                f"{each.label}.moments.{letters(index)}"
                for index, value in each.profile.moments.items()
                if any(index[count:]) and not is_zero(value)
            ]
        if any(each.charge for each in self.species):
            vectors = self.fields.vectors()
            for key, boundary in self.boundaries.items():
                vectors[f"the wave into boundaries.{key}"] = boundary.incoming_wave(UNITS[self.settings.units])
            for key, vector in vectors.items():
                barred = {1: (1, 2), 2: (0, 1), 3: ()}[count] if key in ("B", "external_B") else range(count, 3)
                offenders += [f"the {AXES[axis]} component of {key}" for axis in barred if not is_zero(vector[axis])]
        if offenders:
            raise InputError(
                f"{offenders[0]} needs more than {count} momentum component(s). "
                "Raise discretization.momentum_dimensions, or make it zero."
            )


def make_problem(
    species: Sequence[Species], fields: Fields | None, boundaries: Mapping[Any, Boundary] | None, settings: Settings
) -> Problem:
    """Without `fields`, Maxwell's equations are solved unless every species has a law of its own."""
    if not isinstance(species, Sequence) or not all(isinstance(each, Species) for each in species):
        raise InputError("species must be a list of femom.Fluid and femom.Particles.")
    if fields is None:
        fields = Prescribed() if species and all(each.law for each in species) else Maxwell()
    if not isinstance(fields, Maxwell | Electrostatic | Prescribed):
        raise InputError(f"fields must be femom.Maxwell(), Electrostatic() or Prescribed(), not {fields!r}.")
    walls = checks.table(boundaries or {}, "boundaries")
    if not all(isinstance(each, Boundary) for each in walls.values()):
        raise InputError("boundaries must map names to femom.Boundary.")
    return Problem(tuple(species), fields, {"default": Boundary(), **walls}, settings)
