"""Generated C for one pass over the cells, vectorised across them. `cells.c` has the loops, and this the rest."""

import ctypes
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from femom.arrays import Array
from femom.codegen.batches import Batches, Geometry, part_macro, part_tables
from femom.codegen.c_compiler import build
from femom.codegen.emit import Arguments, Emitter, functions_of_position, slots
from femom.codegen.lowering import Test, field_symbols
from femom.codegen.plan import CellPlan, Factors
from femom.codegen.program import Place, Program
from femom.codegen.variables import CellVariable, Variables
from femom.symbolic import variables as pointwise
from femom.symbolic.expression import Expression, Scalar, free_symbols, is_zero, symbol, symbols
from femom.symbolic.functions import dot, where

_WEIGHT = symbol("weight")
Outputs = list[tuple[str, Scalar]]


class CellKernel:
    """Writes the rate of the plan's variable, and adds to the fields' loads and to `totals`."""

    def __init__(self, plan: CellPlan, variables: Variables, totals: Array) -> None:
        self._variable, self._fields, self._domain = plan.variable, variables.fields, plan.subdomain or variables.domain
        self._left_out = np.flatnonzero(~self._domain.filled & plan.has_rate)
        self._cells, self._coupled = variables.cells, list[CellVariable]()
        self._size = size = plan.variable.size if plan.variable else 0
        self._has_facets, domain, reference = plan.has_facets, self._domain, self._domain.reference
        needs_ghosts = domain.neighbours[0].max(axis=1) >= domain.cell_count
        for field in self._fields:
            needs_ghosts |= (field.space.cell_dofs >= field.space.size).any(axis=1)
        self._batches = Batches(domain, np.asarray(needs_ghosts), cells=np.flatnonzero(domain.filled))
        self._emitter, self._data = Emitter(), Arguments()
        self._ghosts = np.empty((domain.halo.ghost_size * plan.has_facets, reference.size * size))
        self._macros: dict[str, object] = {
            "DIMENSION": domain.dimension,
            "AFFINE": int(domain.mesh.affine),
            "UNIFORM": int(domain.uniform),
            "NODES": reference.size,
            "POINTS": len(reference.rule.points),
            "FACETS": reference.facet_count,
            "FACET_POINTS": len(reference.facet_rule.points),
            "FACET_NODES": reference.facet_nodes.shape[1],
            "SIZE": size,
            "HAS_RATE": int(plan.has_rate),
            "HAS_FACETS": int(plan.has_facets),
            "TOTALS": len(totals),
            "FIELDS": len(self._fields),
            "FIELD_DOFS": max([field.space.cell_size for field in self._fields], default=0),
        }
        self._coupled_slots = self._add_coupled(plan)
        self._add_volume_terms(plan)
        if plan.has_facets:
            self._add_facet_terms(plan)
        if plan.has_rate:
            self._add_lift()
        self._constants = self._emitter.constants()
        for name, array in (("k", self._constants.values), ("totals", totals), ("ghosts", self._ghosts)):
            self._data.share(name, array)
        self._apply = build(self._emitter.source(self._macros) + self._data.declaration(), "cells.c", domain.comm).apply
        self._apply.argtypes = [ctypes.c_void_p] * 3 + [ctypes.c_int] * 2
        self._pointers = self._data.pointers()
        del self._emitter

    def _stored(self, name: str, outputs: Sequence[tuple[str, Scalar]], points: Array) -> dict[Expression, str]:
        """Store the functions of position at every point, and say where the kernel finds them."""
        functions = functions_of_position([value for _, value in outputs])
        self._macros[name.upper()] = len(functions)
        self._data.add(name, self._batches.interleaved(partial(self._domain.evaluate, functions, points)), "vec")
        return slots(functions, "stored")

    def _of_state(self, factors: Factors, axis: int | None = None) -> list[Scalar]:
        """Return the factor of each component of the variable's test function, or of its derivative."""
        return [factors.get((self._variable, c, axis, "+"), 0) for c in range(self._size)]

    def _add_volume_terms(self, plan: CellPlan) -> None:
        domain, data, reference, size = self._domain, self._data, self._domain.reference, self._size
        geometry, needed = Geometry(domain.dimension), free_symbols(plan.volume.values())
        inputs = {**slots(pointwise.inside(size), "u"), **slots(geometry.variables, "geometry"), _WEIGHT: "*weight"}

        inputs |= self._coupled_slots

        # Cartesian gradients and fields, from their components on the reference cell.
        derived: dict[Expression, Scalar] = {}
        gradient = pointwise.gradient(size, domain.dimension)
        count = max([c + 1 for c, row in enumerate(gradient) if needed & free_symbols(row)], default=0)
        self._macros["DIFFERENTIATED"] = count
        for c, row in enumerate(gradient[:count]):
            slopes = symbols(f"slope{c}_", domain.dimension)
            inputs |= {slope: f"slopes[{a * count + c}]" for a, slope in enumerate(slopes)}
            derived |= zip(row, [dot(column, slopes) for column in zip(*geometry.inverse, strict=True)])
        raw = symbols("raw", 3 * len(self._fields))
        inputs |= slots(raw, "fields", stride=len(reference.rule.points))
        for k, field in enumerate(self._fields):
            derived |= zip(field_symbols(k), [dot(row, raw[3 * k :]) for row in geometry.piola(field.space)])

        weight = geometry.measure * _WEIGHT
        outputs = [(f"totals[{k}] +=", value * weight) for k, value in plan.volume.items() if not isinstance(k, Test)]
        outputs = (self._rate_outputs(plan.volume, geometry) if plan.has_rate else []) + outputs
        outputs += self._field_outputs(plan.volume, needed, geometry)
        self._emitter.function(
            "at_point",
            ["u", "coupled", "slopes", "fields", "geometry", "stored", "weight", "source", "flux", "loads", "totals"],
            inputs | self._stored("stored", outputs, reference.rule.points),
            outputs,
            derived,
        )
        self._macros["GEOMETRY"] = len(geometry.variables)
        data.add("geometry", self._batches.geometry(), "vec")
        data.add("cells", self._batches.cells, "int")
        data.add("present", self._batches.present, "vec")
        data.add("weights", reference.rule.weights)
        data.add("basis", reference.values)
        data.add("basis_gradient", reference.basis_gradient(reference.rule.points).swapaxes(0, 1))

    def _add_coupled(self, plan: CellPlan) -> dict[Expression, str]:
        """Let the kernel read the other discontinuous unknowns that it needs. Return the C for their values."""
        on_walls = [each for wall in plan.walls.values() for each in (*wall.factors.values(), *(wall.outside or ()))]
        needed = {"EACH_COUPLED(DO)": free_symbols(plan.volume.values()), "EACH_ON_WALL(DO)": free_symbols(on_walls)}
        found, calls = list[Expression](), dict.fromkeys(needed, "")
        for number, cell in enumerate(self._cells):
            state = pointwise.coupled(number, cell.size)
            if readers := [macro for macro, names in needed.items() if names & free_symbols(state)]:
                calls |= {k: f"{calls[k]}DO({len(self._coupled)}, {len(found)}, {cell.size}) " for k in readers}
                self._coupled.append(cell)
                found += state
        self._macros |= {"COUPLED": len(found), **calls}
        self._addresses = np.zeros(len(self._coupled), dtype=np.uintp)
        self._data.share("coupled", self._addresses, "const double *")
        return slots(found, "coupled")

    def _rate_outputs(self, factors: Factors, geometry: Geometry) -> Outputs:
        dimension, size = self._domain.dimension, self._size
        scale = 1 if self._domain.uniform else geometry.measure  # else it cancels against the mass matrix's
        fluxes = list(zip(*(self._of_state(factors, axis) for axis in range(dimension))))
        self._macros["FIRST_FLUX"] = first = next(
            (c for c, row in enumerate(fluxes) if not all(map(is_zero, row))), size
        )
        return [
            *((f"source[{c}] =", value * scale) for c, value in enumerate(self._of_state(factors))),
            *(
                (f"flux[{a * size + c}] =", dot(geometry.inverse[a], fluxes[c]) * scale)
                for c in range(first, size)
                for a in range(dimension)
            ),
        ]

    def _field_outputs(self, factors: Factors, needed: set[str], geometry: Geometry) -> Outputs:
        """Also gives the kernel what it needs to read and to test the fields."""
        outputs, read, tested, points = [], [], [], len(self._domain.reference.rule.points)
        for k, field in enumerate(self._fields):
            name, space, load = f"field{k}", field.space, [factors.get(Test(field, c), 0) for c in range(3)]
            read.append(part_macro(name, space, [c.operands[0] in needed for c in field_symbols(k)], 3 * k))
            tested.append(part_macro(name, space, [not is_zero(value) for value in load], 3 * k))
            if tested[-1]:
                outputs += [
                    (f"loads[{(3 * k + a) * points}] =", dot(column, load) * (geometry.measure * _WEIGHT))
                    for a, column in enumerate(zip(*geometry.piola(space), strict=True))
                ]
            if read[-1] or tested[-1]:
                self._data.add(f"{name}_dofs", self._batches.interleaved(space.cell_dofs), "int")
                self._data.share(name, field.values)
                self._data.share(f"{name}_load", field.load)
                for part, table in enumerate(part_tables(space)):
                    self._data.add(f"{name}_table{part}", table)
                    self._data.add(f"{name}_transposed{part}", table.T)
        self._macros |= {"READ_PARTS(DO)": " ".join(read), "TESTED_PARTS(DO)": " ".join(tested)}
        return outputs

    def _facet_geometry(self, cells: Array) -> Array:
        """[cell, facet, point]: the normal, the facet's measure, and the factor on what flows out."""
        domain, rows = self._domain, []
        volumes = domain.volume_factors(domain.reference.rule.points, cells) if domain.uniform else 1
        for facet in range(domain.reference.facet_count):
            normals, measures = domain.facet_geometry(facet, cells)
            rows.append(np.concatenate([normals, measures[..., None], (measures / volumes)[..., None]], axis=-1))
        return np.stack(rows, axis=1)

    def _add_facet_terms(self, plan: CellPlan) -> None:
        domain, data, reference, size = self._domain, self._data, self._domain.reference, self._size
        measure, scale = symbol("facet_measure"), symbol("facet_scale")
        outflow = [-each for each in self._of_state(plan.interior)]
        functions: dict[str, tuple[list[str], Outputs]] = {
            "at_facet": (
                ["u", "far", "normal", "stored", "out"],
                [(f"out[{c}] =", outflow[c] * scale) for c in range(size)],
            )
        }
        wall_numbers, walls = np.full(domain.mesh.facet_markers.shape, -1), plan.distinct_walls(domain.mesh.markers)
        for number, (markers, wall) in enumerate(walls):
            wall_numbers[np.isin(domain.mesh.facet_markers, markers)] = number
            functions[f"outside{number}"] = (
                ["u", "coupled", "normal", "stored", "out"],
                [(f"out[{c}] =", value) for c, value in enumerate(wall.outside or pointwise.inside(size))],
            )
            outputs = [
                (f"out[{c}] =", -f * scale) for c, f in enumerate(self._of_state(wall.factors)) if -f != outflow[c]
            ]
            outputs += [
                (f"totals[{k}] +=", where(_WEIGHT, value * measure * _WEIGHT, 0))
                for k, value in wall.factors.items()
                if not isinstance(k, Test)
            ]
            functions[f"finish{number}"] = (
                ["u", "coupled", "far", "outflow", "normal", "stored", "weight", "out", "totals"],
                outputs,
            )

        every_output = [output for _, outputs in functions.values() for output in outputs]
        inputs = {
            **slots(pointwise.inside(size), "u"),
            **slots(pointwise.outside(size), "far"),
            **self._coupled_slots,
            **slots([*pointwise.normal(domain.dimension), measure, scale], "normal"),
            **self._stored("facet_stored", every_output, np.concatenate(reference.facet_points)),
            _WEIGHT: "*weight",
        }
        # A wall is first treated as an interior facet with its own state outside. It need not repeat that arithmetic.
        computed: dict[Expression, str] = {}
        for c, value in enumerate(outflow):
            if isinstance(value, Expression):
                text = f"outflow[{c}] / {inputs[scale]}"
                computed |= {value: f"({text})", -value: f"(-{text})"}
        for name, (parameters, outputs) in functions.items():
            self._emitter.function(name, parameters, (computed if "outflow" in parameters else {}) | inputs, outputs)

        self._macros["WALLS(DO)"] = " ".join(f"DO({number})" for number in range(len(walls)))
        for name, values in zip(("neighbours", "neighbour_facets", "walls"), (*domain.neighbours, wall_numbers)):
            data.add(name, self._batches.interleaved(values), "int")
        data.add("facet_geometry", self._batches.interleaved(self._facet_geometry), "vec")
        data.add("cell_count", np.array([domain.cell_count]), "int")
        data.add("facet_nodes", reference.facet_nodes, "int")
        data.add("facet_weights", reference.facet_rule.weights)
        data.add("facet_basis", reference.basis(np.concatenate(reference.facet_points)))
        data.add("trace", reference.basis(reference.facet_points[0])[:, reference.facet_nodes[0]])

    def _add_lift(self) -> None:
        domain, reference = self._domain, self._domain.reference
        weights = reference.rule.weights
        solve = partial(np.linalg.solve, reference.mass) if domain.uniform else np.asarray
        slopes = reference.basis_gradient(reference.rule.points) * weights[:, None]
        on_facets = reference.basis(np.concatenate(reference.facet_points)).T
        self._data.add("lift_source", solve(reference.values.T * weights))
        self._data.add("lift_flux", solve(slopes.T.reshape(reference.size, -1)))
        self._data.add("lift_outflow", solve(-on_facets * np.tile(reference.facet_rule.weights, reference.facet_count)))
        if not domain.uniform:
            self._data.add(
                "inverse_mass",
                self._batches.interleaved(
                    lambda cells: np.linalg.inv(
                        (reference.values.T * domain.weights(reference.rule, cells)[:, None]) @ reference.values
                    )
                ),
                "vec",
            )

    @property
    def is_self_contained(self) -> bool:
        """Whether one call of its C function does all, given the variables."""
        return self._domain.comm.size == 1 and not self._constants.follow_time

    def record(self, program: Program, place: Callable[[CellVariable], Place | Array], rate: Place | Array) -> None:
        """Add that call to a program."""
        assert self._variable is not None
        if len(self._left_out):
            program.call("zero", rate, self._domain.cell_count * self._domain.reference.size * self._size)
        for k, variable in enumerate(self._coupled):
            program.call("store", self._addresses, k, place(variable))
        program.call(self._apply, self._pointers, place(self._variable), rate, 0, self._batches.count)

    def __call__(self, time: float, rate: Array | None, totals: Array) -> None:
        self._constants.set_time(time)
        if len(self._left_out) and rate is not None:
            rate.reshape(self._domain.cell_count, -1)[self._left_out] = 0
        if self._coupled:
            self._addresses[:] = [each.values.ctypes.data for each in self._coupled]
        state = self._variable.values if self._variable else None
        arguments = (self._pointers, *(None if each is None else each.ctypes.data for each in (state, rate)))
        if self._domain.comm.size == 1:
            self._apply(*arguments, 0, self._batches.count)
            return
        rows = state.reshape(-1, self._ghosts.shape[1]) if state is not None and self._has_facets else None
        if rows is not None:
            self._domain.halo.begin(rows, self._ghosts)
        self._apply(*arguments, 0, self._batches.core)
        for field in self._fields:
            field.wait()
        if rows is not None:
            self._domain.halo.end(rows, self._ghosts)
        self._apply(*arguments, self._batches.core, self._batches.count)
