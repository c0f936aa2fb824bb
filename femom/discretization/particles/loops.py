"""The compiled loops of `particles.c`, for one species."""

import ctypes
from collections.abc import Sequence

import numpy as np

from femom.arrays import Array
from femom.codegen.c_compiler import CompileError, build
from femom.codegen.emit import Arguments, Emitter, slots
from femom.discretization.particles.equations import ParticleEquations
from femom.discretization.particles.grid import Grid
from femom.discretization.particles.kernel import Stencil
from femom.discretization.particles.rings import vector_factors
from femom.errors import InputError
from femom.symbolic.expression import Scalar, symbol


class Loops:
    """`fields` [node, 8] is what particles gather: E, then B. Deposits go to arrays [node, 4]."""

    def __init__(
        self,
        equations: ParticleEquations,
        grid: Grid,
        stencils: Sequence[Stencil],
        degree: int,
        power: Scalar,
        gathered: Sequence[bool],
        deposits: bool,
    ) -> None:
        self.fields, self.power, self.strays = np.zeros((grid.size, 8)), np.zeros(1), np.zeros(1, dtype=np.int32)
        terms, width, present = degree + 1, len(stencils[0].polynomials), symbol("present")
        places = {each: int(np.dot(each, terms ** np.arange(len(each)))) for each in equations.powers}
        inputs = {**slots(equations.row, "row"), present: "*present"}
        for each, series in equations.gathered.items():
            inputs |= {value: f"fields[{8 * places[each] + c}]" for c, value in enumerate(series)}
        outputs = [
            *((f"rate[{k}] =", value) for k, value in enumerate(equations.rates(gathered))),
            ("*power +=", power * present),
        ]
        if deposits:
            outputs += [
                (f"sources[{8 * places[each] + c}] =", value * present)
                for c, row in enumerate(equations.current())
                for each, value in zip(equations.powers, row)
            ]
        emitter, self._data = Emitter(), Arguments()
        emitter.function("at_particle", ["row", "fields", "present", "rate", "sources", "power"], inputs, outputs)
        self.constants = emitter.constants()

        tables = np.array([each.table(degree) for each in stencils])
        columns = np.zeros(terms**3)
        columns[list(places.values())] = [equations.column(each) for each in places]
        self._data.add("stencils", np.pad(tables, [(0, 0)] * 3 + [(0, -width % 4)]))
        self._data.add("frames", grid.frames())
        for name, values in (("shape", grid.shape), ("strides", [*grid.strides, 0, 0]), ("spatial_moments", columns)):
            self._data.add(name, np.array(values), "int")
        for name, shared in (("k", self.constants.values), ("fields", self.fields), ("power", self.power)):
            self._data.share(name, shared)
        self._data.share("strays", self.strays, "int")
        macros = {
            "DIMENSION": equations.dimension,
            "MOMENTA": equations.momenta,
            "DEGREE": degree,
            "WIDTH": width,
            "SIZE": equations.size,
            "POWERS": tables.shape[2],
            "GATHERS": int(any(gathered)),
            "DEPOSITS": int(deposits),
        }
        try:
            self._library = build(emitter.source(macros) + self._data.declaration(), "particles.c", grid.comm)
        except CompileError as error:
            raise InputError(f"particles need compiled loops, but {error}. Set FEMOM_CC to GCC or Clang.") from None
        self._pointers = self._data.pointers()
        radial = equations.radial_axis
        self._factors = None if radial is None else vector_factors(grid, stencils[radial], radial)

    def __call__(self, name: str, rows: Array, values: Array | None, grid: Array) -> None:
        """Run the C function of this name over the rows."""
        addresses = (ctypes.c_void_p(None if each is None else each.ctypes.data) for each in (rows, values, grid))
        factors = self._factors if name == "advance" else None
        if factors is not None:  # the same for E, B and J, so that the fields lose what the particles gain
            self.fields[:, :6] *= np.tile(factors, 2)
        getattr(self._library, name)(self._pointers, ctypes.c_long(len(rows)), *addresses)
        if factors is not None:
            grid[:, :3] *= factors
