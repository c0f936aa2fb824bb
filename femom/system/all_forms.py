"""Every term of a system's equations as a UFL form, by its label."""

from typing import Any

import ufl

from femom.arrays import Array
from femom.system.semidiscretization import System


def matrix_forms(system: System) -> dict[str, Any]:
    """Return those that are applied as matrices."""
    densities = {
        each.name + ".particles" * (k >= len(system.named)): each.charge
        * each.variable.function[system.fluids[k].closure.density_slot if k in system.fluids else 0]
        for k, each in enumerate(system.species)
        if each.charge
    }
    surface = {"surface": sum(system.surface.variable.function)} if system.surface else {}
    return system.fields.matrix_forms(densities | surface)


def all_forms(system: System, time: float, state: Array) -> dict[str, Any]:
    """Return them with the values of a state in their Functions."""
    terms = {term.label: term.form for operator in system.operators() for term in operator.terms}
    if not system.field.magnetic:  # the current then only counts the work of electrodes
        terms = {label: form for label, form in terms.items() if not label.startswith("E/current.")}
    forms = matrix_forms(system) | terms
    used = {each for form in forms.values() for each in ufl.algorithms.extract_type(form, ufl.classes.Terminal)}
    system.update_functions(time, state, used)
    return forms
