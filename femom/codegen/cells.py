"""A weak form as generated C, vectorised across cells. `cells.c` has the loops, and this fills in the rest."""

import ctypes
from collections.abc import Sequence
from functools import partial

import numpy as np

from femom.fem.domain import Domain, at_positions
from femom.fem.reference import Array
from femom.fem.space import Space
from femom.codegen import weak_form as variables
from femom.codegen.batches import Batches, Geometry
from femom.codegen.compiler import build
from femom.codegen.emit import Arguments, Emitter, functions_of_position
from femom.codegen.weak_form import LocalFields, WeakForm, bind
from femom.symbolic.expression import Expression, Scalar, evaluate, free_symbols, is_zero, symbol, symbols
from femom.symbolic.functions import dot, where

_WEIGHT = symbol("weight")


def slots(expressions: Sequence[Expression], array: str, stride: int = 1) -> dict[Expression, str]:
    return {expression: f"{array}[{k * stride}]" for k, expression in enumerate(expressions)}


def part_macro(name: str, space: Space | None, used: Sequence[bool]) -> str:
    """The arguments of a C macro for each part of a space that has a component in use."""
    return (
        " ".join(
            f"DO({name}, {k}, {part.components.start}, {part.components.stop - part.components.start}, "
            f"{part.dofs.start}, {part.dofs.stop - part.dofs.start}, {space.cell_size})"
            for k, part in enumerate(space.parts)
            if any(used[part.components])
        )
        if space
        else ""
    )


def part_tables(space: Space) -> list[Array]:
    """Each part's reference basis as [component and point, unknown]."""
    table = space.table(space.domain.reference.rule.points).swapaxes(0, 1)
    return [np.concatenate(table[part.components, :, part.dofs]) for part in space.parts]


class TunedOperator:
    def __init__(self, form: WeakForm, domain: Domain, fields: LocalFields) -> None:
        self._form, self._domain, self._fields = form, domain, fields
        reference = domain.reference
        self._spaces = {"electric": fields.electric_space, "magnetic": fields.magnetic_space}
        needs_ghosts = (domain.neighbours[0] >= domain.cell_count).any(axis=1)
        for space in filter(None, self._spaces.values()):
            needs_ghosts |= (space.cell_dofs >= space.size).any(axis=1)
        self._batches = Batches(domain, needs_ghosts)
        self._emitter, self._data = Emitter(), Arguments()
        self._totals = np.zeros(len(form.totals) + sum(len(wall.totals) for wall in form.walls))
        self._ghosts = np.empty((domain.halo.ghost_size if form.source else 0, reference.size * form.size))
        self._macros: dict[str, object] = {
            "DIMENSION": domain.dimension,
            "AFFINE": int(domain.mesh.affine),
            "NODES": reference.size,
            "POINTS": len(reference.rule.points),
            "FACETS": reference.facet_count,
            "FACET_POINTS": len(reference.facet_rule.points),
            "FACET_NODES": reference.facet_nodes.shape[1],
            "SIZE": form.size,
            "DIFFERENTIATED": form.differentiated,
            "HAS_RATE": int(bool(form.source)),
            "TOTALS": len(self._totals),
            "FIELD_DOFS": max([space.cell_size for space in self._spaces.values() if space], default=0),
        }
        self._add_volume_terms()
        if form.source:
            self._add_facet_terms()
            self._add_lift()
        self._constants = self._emitter.constants()
        for name, array in (
            ("k", self._constants.values),
            ("totals", self._totals),
            ("ghosts", self._ghosts),
            ("electric", fields.electric),
            ("magnetic", fields.magnetic),
            ("current", fields.current),
        ):
            self._data.share(name, array)
        self._apply = build(self._emitter.source(self._macros) + self._data.declaration(), "cells.c", domain.comm).apply
        self._apply.argtypes = [ctypes.c_void_p] * 3 + [ctypes.c_int] * 2
        self._pointers = self._data.pointers()
        del self._emitter

    def _stored(self, name: str, roots: Sequence[Scalar], points: Array) -> dict[Expression, str]:
        """Store the functions of position at every point, and say where the kernel finds them."""
        functions = functions_of_position(roots)
        self._macros[name.upper()] = len(functions)
        self._data.add(
            name,
            self._batches.interleaved(lambda cells: at_positions(functions, self._domain.positions(points, cells))),
            "vec",
        )
        return slots(functions, "stored")

    def _add_volume_terms(self) -> None:
        form, domain, data, reference = self._form, self._domain, self._data, self._domain.reference
        dimension, points = domain.dimension, reference.rule.points
        geometry = Geometry(dimension)
        inputs = {
            **slots(variables.inside(form.size), "u"),
            **slots(geometry.variables, "geometry"),
            _WEIGHT: "*weight",
        }
        physical: dict[str, Scalar] = {}
        for c, row in enumerate(variables.gradient(form.differentiated, dimension)):
            slopes = symbols(f"slope{c}_", dimension)
            inputs |= {slope: f"slopes[{a * form.differentiated + c}]" for a, slope in enumerate(slopes)}
            physical |= bind(row, [dot(column, slopes) for column in zip(*geometry.inverse, strict=True)])
        needed = free_symbols([*form.source, *form.totals, *form.current, *(f for row in form.flux for f in row)])
        for (name, space), components in zip(
            self._spaces.items(), (variables.ELECTRIC_FIELD, variables.MAGNETIC_FIELD), strict=True
        ):
            self._macros[f"{name.upper()}_PARTS(DO)"] = part_macro(
                name, space, [c.operands[0] in needed for c in components]
            )
            if space is not None:
                raw = symbols(name, 3)
                inputs |= slots(raw, name, stride=len(points))
                physical |= bind(components, [dot(row, raw) for row in geometry.piola(space)])
                data.add(f"{name}_dofs", self._batches.interleaved(space.cell_dofs), "int")
                for k, table in enumerate(part_tables(space)):
                    data.add(f"{name}_table{k}", table)

        # On affine cells the measure cancels against that of the mass matrix.
        scale, weight = 1 if domain.mesh.affine else geometry.measure, geometry.measure * _WEIGHT
        outputs = [(f"source[{c}] =", value * scale) for c, value in enumerate(form.source)]
        self._macros["FIRST_FLUX"] = first = next(
            (c for c, row in enumerate(form.flux) if not all(map(is_zero, row))), form.size
        )
        outputs += [
            (f"flux[{a * form.size + c}] =", dot(geometry.inverse[a], form.flux[c]) * scale)
            for c in range(first, len(form.flux))
            for a in range(dimension)
        ]
        outputs += [(f"totals[{k}] +=", value * weight) for k, value in enumerate(form.totals)]
        electric = self._spaces["electric"]
        self._macros["CURRENT_PARTS(DO)"] = part_macro("electric", electric, [not is_zero(j) for j in form.current])
        if electric is not None:
            outputs += [
                (f"current[{a * len(points)}] =", dot(column, form.current) * weight)
                for a, column in enumerate(zip(*geometry.piola(electric), strict=True))
            ]
            for k, table in enumerate(part_tables(electric)):
                data.add(f"current_table{k}", table.T)

        targets = [target for target, _ in outputs]
        values = evaluate([value for _, value in outputs], physical)
        self._emitter.function(
            "at_point",
            [
                "u",
                "slopes",
                "electric",
                "magnetic",
                "geometry",
                "stored",
                "weight",
                "source",
                "flux",
                "current",
                "totals",
            ],
            inputs | self._stored("stored", values, points),
            list(zip(targets, values, strict=True)),
        )
        self._macros["GEOMETRY"] = len(geometry.variables)
        data.add("geometry", self._batches.geometry(), "vec")
        data.add("cells", self._batches.cells, "int")
        data.add("present", self._batches.present, "vec")
        data.add("weights", reference.rule.weights)
        data.add("basis", reference.values)
        data.add("basis_gradient", reference.basis_gradient(points).swapaxes(0, 1))

    def _facet_geometry(self, cells: Array) -> Array:
        """[cell, facet, point]: the normal, the facet's measure, and the factor on what flows out."""
        domain, rows = self._domain, []
        volumes = abs(np.linalg.det(domain.jacobians(domain.reference.rule.points, cells))) if domain.mesh.affine else 1
        for facet in range(domain.reference.facet_count):
            normals, measures = domain.facet_geometry(facet, cells)
            rows.append(np.concatenate([normals, measures[..., None], (measures / volumes)[..., None]], axis=-1))
        return np.stack(rows, axis=1)

    def _add_facet_terms(self) -> None:
        form, domain, data, reference = self._form, self._domain, self._data, self._domain.reference
        measure, scale = symbol("facet_measure"), symbol("facet_scale")
        scaled_outflow = variables.outflow(form.size)
        outflow = bind(scaled_outflow, [each / scale for each in scaled_outflow])
        functions = {
            "at_facet": (
                ["u", "far", "normal", "stored", "out"],
                [(f"out[{c}] =", (form.crossing[c] + form.shared[c]) * scale) for c in range(form.size)],
            )
        }
        wall_numbers, total = np.full(domain.mesh.facet_markers.shape, -1), len(form.totals)
        for number, wall in enumerate(form.walls):
            wall_numbers[np.isin(domain.mesh.facet_markers, wall.markers)] = number
            functions[f"outside{number}"] = (
                ["u", "normal", "stored", "out"],
                [(f"out[{c}] =", value) for c, value in enumerate(wall.outside)],
            )
            functions[f"finish{number}"] = (
                ["u", "outflow", "normal", "stored", "weight", "out", "totals"],
                [
                    *((f"out[{c}] =", 0) for c in wall.sealed),
                    *(
                        (f"totals[{total + k}] +=", where(_WEIGHT, value * measure * _WEIGHT, 0))
                        for k, value in enumerate(evaluate(wall.totals, outflow))
                    ),
                ],
            )
            total += len(wall.totals)
        inputs = {
            **slots(variables.inside(form.size), "u"),
            **slots(variables.outside(form.size), "far"),
            **slots([*variables.normal(domain.dimension), measure, scale], "normal"),
            **slots(scaled_outflow, "outflow"),
            **self._stored(
                "facet_stored",
                [value for _, outputs in functions.values() for _, value in outputs],
                np.concatenate(reference.facet_points),
            ),
            _WEIGHT: "*weight",
        }
        for name, (parameters, outputs) in functions.items():
            self._emitter.function(name, parameters, inputs, outputs)
        self._macros["WALLS(DO)"] = " ".join(f"DO({number})" for number in range(len(form.walls)))
        for name, values in zip(
            ("neighbours", "neighbour_facets", "walls"), (*domain.neighbours, wall_numbers), strict=True
        ):
            data.add(name, self._batches.interleaved(values), "int")
        data.add("facet_geometry", self._batches.interleaved(self._facet_geometry), "vec")
        data.add("cell_count", np.array([domain.cell_count]), "int")
        data.add("facet_nodes", reference.facet_nodes, "int")
        data.add("facet_weights", reference.facet_rule.weights)
        data.add("trace", reference.basis(reference.facet_points[0])[:, reference.facet_nodes[0]])

    def _add_lift(self) -> None:
        domain, reference = self._domain, self._domain.reference
        weights = reference.rule.weights
        solve = partial(np.linalg.solve, reference.mass) if domain.mesh.affine else np.asarray
        slopes = reference.basis_gradient(reference.rule.points) * weights[:, None]
        on_facets = reference.basis(np.concatenate(reference.facet_points)).T
        self._data.add("lift_source", solve(reference.values.T * weights))
        self._data.add("lift_flux", solve(slopes.T.reshape(reference.size, -1)))
        self._data.add("lift_outflow", solve(-on_facets * np.tile(reference.facet_rule.weights, reference.facet_count)))
        if not domain.mesh.affine:
            self._data.add(
                "inverse_mass",
                self._batches.interleaved(
                    lambda cells: np.linalg.inv(
                        (reference.values.T * domain.weights(reference.rule, cells)[:, None]) @ reference.values
                    )
                ),
                "vec",
            )

    def __call__(self, time: float, state: Array | None = None, rate: Array | None = None) -> Array:
        self._constants.set_time(time)
        self._totals.fill(0)
        arguments = (self._pointers, *(None if each is None else each.ctypes.data for each in (state, rate)))
        if self._domain.comm.size == 1:
            self._apply(*arguments, 0, self._batches.count)
            return self._totals
        rows = None if state is None or rate is None else state.reshape(-1, self._ghosts.shape[1])
        if rows is not None:
            self._domain.halo.begin(rows, self._ghosts)
        self._apply(*arguments, 0, self._batches.core)
        self._fields.wait()
        if rows is not None:
            self._domain.halo.end(rows, self._ghosts)
        self._apply(*arguments, self._batches.core, self._batches.count)
        return self._totals
