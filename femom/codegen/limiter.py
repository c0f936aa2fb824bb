"""Generated C for a limiter. `limiter.c` has the loops, and the rules say what happens at a point."""

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from femom.arrays import Array
from femom.codegen.batches import Batches
from femom.codegen.c_compiler import build, working_compiler
from femom.codegen.emit import Arguments, Emitter, slots
from femom.codegen.program import Place, Program
from femom.fem import filters
from femom.fem.domain import Domain
from femom.symbolic.expression import Expression, Scalar, free_symbols, symbol, symbols
from femom.symbolic.variables import inside

CELL_INPUTS = ("rate", "peak", "top_speed", "ceiling", "heating")
RATE, PEAK, TOP_SPEED, CEILING, _ = CELL = [symbol(name) for name in CELL_INPUTS]
SHARE = symbol("share")
SIZES = symbols("size", 2)  # the mean squares of what is watched: of its highest modes, and of its variation or 0


def mean_state(size: int) -> list[Expression]:
    return symbols("mean", size)


def bound_symbols(count: int) -> list[Expression]:
    return symbols("bound", count)


@dataclass(frozen=True)
class Rules:
    """Expressions in the state at a point, the cell's mean state and the symbols above."""

    bounds: Sequence[Scalar]  # what `violation` needs of the mean; first, the density below which a point is sparse
    violation: Scalar  # not zero if a state is not admissible
    repaired: Sequence[Scalar]  # the mean, made admissible by SHARE = 1 at the latest
    replaced: Scalar  # whether that differs from the mean even for SHARE = 0
    empty: Scalar  # whether the cell is to be uniform
    watched: Sequence[Scalar]  # linear in the state: what jumps in a shock
    damping: Scalar  # the share of the highest modes to take away
    speed: Scalar  # of signals
    first_positive: int  # the density; the components before it are per particle, and never inadmissible
    heating: Sequence[Scalar] = ()  # a change that adds energy, and keeps the density
    energies: Sequence[Scalar] = ()  # the energy in a unit volume, and its derivative along that change
    thin: Scalar = 0  # whether a cell's states are to be replaced by `thinned`
    thinned: Sequence[Scalar] = ()


class LimiterKernel:
    """Works on contiguous values [cell, node, component]. It reads `inputs` [cell, CELL_INPUTS] at every call.

    A cell is tenuous below the share `tenuous` of the peak density.
    """

    def __init__(self, domain: Domain, rules: Rules, inputs: Array, tenuous: float) -> None:
        reference, size, compiler = domain.reference, len(rules.repaired), working_compiler()
        batches = Batches(domain, np.zeros_like(domain.filled), compiler=compiler, cells=np.flatnonzero(domain.filled))
        self.changed, self.energies = np.zeros(domain.cell_count, dtype=np.int32), np.zeros((domain.cell_count, 2))
        self._shape, self._sums = (domain.cell_count, reference.size, size), np.zeros(4)

        emitter, self._data, state = Emitter(), Arguments(), inside(size)
        names = {
            **slots(state, "u"),
            **slots(mean_state(size), "mean"),
            **slots(CELL, "cell"),
            **slots(bound_symbols(len(rules.bounds)), "bounds"),
            **slots(SIZES, "sizes"),
            SHARE: "*share",
        }
        for name, parameters, results in (
            ("bounded", ["mean", "cell"], {"out": rules.bounds}),
            ("violates", ["u", "bounds"], {"out": [rules.violation]}),
            ("repaired", ["mean", "cell", "share"], {"out": rules.repaired, "flags": [rules.replaced, rules.empty]}),
            ("watched", ["u", "mean"], {"out": rules.watched}),
            ("damping", ["mean", "cell", "sizes"], {"out": [rules.damping]}),
            ("speed", ["u"], {"out": [rules.speed]}),
            ("heating", ["u", "mean"], {"out": rules.heating}),
            ("energies", ["u", "mean"], {"out": rules.energies}),
            ("is_thin", ["mean", "cell"], {"out": [rules.thin]}),
            ("thinned", ["u"], {"out": rules.thinned}),
        ):
            outputs = [
                (f"{array}[{k}] =", value) for array, values in results.items() for k, value in enumerate(values)
            ]
            emitter.function(name, [*parameters, *results], names, outputs)

        checks = np.vstack([reference.nodes, reference.rule.points, *reference.facet_points])
        checks = reference.basis(checks[np.unique(checks.round(12) + 0.0, axis=0, return_index=True)[1]])
        for name, table in (
            ("k", emitter.constants().values),
            ("checks", checks),
            ("basis", reference.values),
            ("smoothing", filters.durrmeyer(reference)),
            ("viscosity", filters.viscosity(reference)),
            ("variation", filters.variation(reference)),
            ("top_modes", reference.top_modes),
        ):
            self._data.add(name, table)
        self._data.add("cells", batches.cells, "int")
        self._data.add("shares", batches.interleaved(domain.node_weights / domain.cell_volumes[:, None]), "vec")
        self._data.add("weights", batches.interleaved(domain.weights(reference.rule)), "vec")
        self._data.add("counts", np.array([domain.cell_count, batches.count]), "int")
        self._data.add("stiffness", domain.stiffness)
        self._data.add("speeds", np.zeros(domain.cell_count))
        self._data.share("node_weights", np.ascontiguousarray(domain.node_weights))
        self._data.share("sums", self._sums)
        self._data.share("inputs", inputs)
        self._data.share("energies", self.energies)
        self._data.share("changed", self.changed, "int")
        used = free_symbols([rules.violation])
        macros = {
            "SIZE": size,
            "NODES": reference.size,
            "POINTS": len(reference.rule.points),
            "CHECKS": len(checks),
            "CHECKED": max(c + 1 for c, value in enumerate(state) if value.operands[0] in used),
            "BOUNDS": len(rules.bounds),
            "CELL_INPUTS": len(CELL_INPUTS),
            "PEAK": CELL_INPUTS.index("peak"),
            "TENUOUS": tenuous,
            "WATCHED": len(rules.watched),
            "TOP_MODES": len(reference.top_modes),
            "FIRST_POSITIVE": rules.first_positive,
            "THINS": int(bool(rules.thinned)),
        }
        self._library = build(emitter.source(macros) + self._data.declaration(), "limiter.c", domain.comm, compiler)
        self._pointers = self._data.pointers()
        for name, count in (("limit", 3), ("limit_stage", 3), ("tally", 4), ("heat", 2)):
            function = getattr(self._library, name)
            function.argtypes, function.restype = [ctypes.c_void_p] * count, ctypes.c_void_p

    def _limited(self, function: Any, values: Array, copy: Array) -> Array:
        address = copy.ctypes.data
        return copy if function(self._pointers, values.ctypes.data, address) == address else values

    def limit(self, values: Array, in_place: bool) -> Array:
        """Return the limited values, which are the same array if nothing has changed, and mark `changed`."""
        return self._limited(self._library.limit, values, values if in_place else np.empty(self._shape))

    def limit_stage(self, values: Array) -> Array:
        """Return admissible values, which are the same array if nothing has changed."""
        return self._limited(self._library.limit_stage, values, np.empty(self._shape))

    def record_stage(self, program: Program, values: Place) -> Place:
        return program.call(self._library.limit_stage, self._pointers, values, np.empty(self._shape))

    def tally(self, before: Array, after: Array, means: Array) -> Array:
        """Return this rank's changed cells, moved mass, repairs and fastest crossing, given the mean densities."""
        self._library.tally(self._pointers, before.ctypes.data, after.ctypes.data, means.ctypes.data)
        return self._sums

    def heat(self, values: Array) -> None:
        """Heat the `changed` cells in place, and write their `energies`."""
        self._library.heat(self._pointers, values.ctypes.data)
