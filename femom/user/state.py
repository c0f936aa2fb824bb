"""The solution as a user's forms see it: by name, on their mesh and in their units."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import firedrake
import ufl

from femom.coupling.context import Context
from femom.coupling.species import SpeciesComponent
from femom.errors import InputError, suggestion
from femom.physics.indices import AXES
from femom.symbolic.variables import inside


class State(Mapping[str, Any]):
    """What the functions of terms and diagnostics are given.

    `state[name]` stands for a quantity in a form, in your units. The names are those of `Simulation.function`. It has
    no values of its own, so do not assemble or plot it.

    Attributes:
        time: The time, as a UFL scalar.
        mesh: The Firedrake mesh that the forms are on, in your coordinates.
    """

    def __init__(self, context: Context) -> None:
        self.time, self._context = context.scales.time * context.variables.time, context
        self._user_mesh, self._field = context.user_mesh, context.field
        self._placeholders: dict[str, firedrake.Function] = {}

    @property
    def mesh(self) -> Any:
        return self._user_mesh.firedrake

    @cached_property
    def _scalars(self) -> dict[str, tuple[SpeciesComponent | None, Any]]:
        """Each scalar quantity's species, and its expression."""
        names = [field + axis for field in "EB" for axis in AXES]
        return {
            **{name: (None, value) for name, value in zip(names, self._field.shown)},
            **{
                declared_field.model.name: (None, declared_field.model.value) for declared_field in self._field.declared
            },
            **{
                f"{member.name}.{name}": (member, value)
                for member in self._context.all(SpeciesComponent)
                for name, value in member.observables(member.model.degree).items()
            },
        }

    @cached_property
    def _components(self) -> dict[str, list[str | None]]:
        """The scalars that make up each quantity. A vector has three, and None for one that the run leaves out."""
        vectors = {"E": "E", "B": "B", **{f"{member.name}.v": f"{member.name}.v_" for member in self._context.species}}
        return {
            **{
                name: [stem + axis if stem + axis in self._scalars else None for axis in AXES]
                for name, stem in vectors.items()
                if stem + "x" in self._scalars
            },
            **{name: [name] for name in self._scalars},
        }

    def components(self, name: str) -> list[str | None]:
        if name not in self._components:
            raise InputError(f"there is no quantity {name!r}. {suggestion(str(name), self._components)}")
        return self._components[name]

    def species_of(self, name: str) -> SpeciesComponent | None:
        return self._scalars[str(self.components(name)[0])][0]

    def space(self, name: str) -> Any:
        element = self._user_mesh.domain.reference.element
        if len(self.components(name)) == 1:
            return firedrake.FunctionSpace(self.mesh, element)
        return firedrake.VectorFunctionSpace(self.mesh, element, dim=3)

    def __getitem__(self, name: str) -> Any:
        if name not in self._placeholders:
            self._placeholders[name] = firedrake.Function(self.space(name), name=name)
        return self._placeholders[name]

    def __contains__(self, name: object) -> bool:
        return name in self._components

    def __iter__(self) -> Iterator[str]:
        return iter(self._components)

    def __len__(self) -> int:
        return len(self._components)

    def on_solver_mesh(self, placeholder: Any, whole: bool = False) -> Any:
        """Return what `state[name]` stands for, as UFL in the solver's variables, or None for any other Function.

        With `whole`, a fluid's moments include the particles that it has handed over.
        """
        name = next((name for name, each in self._placeholders.items() if each is placeholder), None)
        if name is None:
            return None
        at, species = self._field.pointwise, self.species_of(name)
        if species is not None:
            at = at.given(inside(species.variable.size), (species.whole if whole else species.variable).function)
        vector = at([0 if each is None else self._scalars[each][1] for each in self.components(name)])
        return vector if placeholder.ufl_shape else ufl.as_ufl(vector[0])
