"""The tables of a case file."""

import dataclasses
import math
import os
import re
from collections.abc import Iterable
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from femom.case import text
from femom.errors import InputError, suggestion
from femom.physics.law import Law
from femom.physics.units import physical_constants
from femom.problem import checks
from femom.problem.collisions import Collision
from femom.problem.constants import with_constants
from femom.problem.fields import Antenna, Boundary, Electrostatic, Fields, Maxwell, Prescribed
from femom.problem.gravity import Gravitational
from femom.problem.harmonic import ModeSettings, ResponseSettings
from femom.problem.materials import Material
from femom.problem.memory import require_memory
from femom.problem.problem import Problem, make_problem
from femom.problem.profiles import refuse_both
from femom.problem.settings import Output, Settings
from femom.problem.sources import Source
from femom.problem.species import Fluid, Particles, Species
from femom.problem.tables import TABLE_KEYS, Table
from femom.symbolic.expression import is_number
from femom.symbolic.formula import FUNCTIONS
from femom.symbolic.tracing import MOMENTUM, POSITION, TIME, as_expression, names_of

if TYPE_CHECKING:
    from femom.mesh import Mesh
    from femom.results.results import Results
    from femom.simulation import Simulation
    from femom.studies.frequency.modes import Modes
    from femom.studies.frequency.response import Response

TABLES = (
    "units",
    "constants",
    "tables",
    "mesh",
    "discretization",
    "time",
    "fields",
    "antennas",
    "boundaries",
    "materials",
    "species",
    "collisions",
    "sources",
    "window",
    "output",
    "petsc",
    "converge",
    "response",
    "modes",
)
MESH_KEYS = (
    "file",
    "scale",
    "box",
    "origin",
    "cells",
    "periodic",
    "quadrilateral",
    "jitter",
    "regions",
    "boundaries",
    "axisymmetric",
    "refine",
)
DISCRETIZATION_KEYS = ("order", "momentum_dimensions", "conserve_energy", "smoothing", "solver", "kernels")
TIME_KEYS = ("end", "step", "scheme", "tolerance", "implicit_oscillations", "implicit_small_cells", "monitor")
CONVERGE_KEYS = ("refine", "levels", "exact", "manufactured")
FIELD_MODELS = {
    "maxwell": Maxwell,
    "electrostatic": Electrostatic,
    "prescribed": Prescribed,
    "gravitational": Gravitational,
}
SPECIES_MODELS = {"fluid": Fluid, "particles": Particles}


@dataclasses.dataclass(frozen=True)
class Case:
    """A checked case file."""

    _problem: Problem
    _mesh: dict[str, Any]
    _output: Output
    _converge: dict[str, Any]
    _source: dict[str, Any]
    _end: float | None
    _path: Path
    _linear: dict[str, Any]  # the checked keys of a response and of modes, by their table
    _constants: dict[str, Any]
    _comm: Any = None  # the ranks that solve it; by default all

    @property
    def end(self) -> float:
        """The value of `time.end`, in the case's units."""
        if self._end is None:
            raise InputError("the case has no end time. Add `end = ...` under [time].")
        return self._end

    def simulation(self) -> "Simulation":
        """Load the mesh, and return a new simulation of the case at time zero."""
        from femom.simulation import Simulation
        from femom.studies.transient import Transient

        mesh = self._new_mesh()
        study = Transient(self._problem, mesh, source={"case_file": self._source})
        return Simulation._of(study, partial(self._varied, mesh))

    def _new_mesh(self) -> "Mesh":
        from femom.mesh import box_mesh, load_mesh

        keys = self._mesh | {"comm": self._comm}
        return load_mesh(**keys) if "path" in keys else box_mesh(**keys)

    def _varied(self, mesh: "Mesh", name: str, factor: float) -> tuple[float, Problem, "Mesh"]:
        """Return a constant's value, and the problem and the mesh with that constant times a factor."""
        document = deepcopy(self._source)
        constants = text.constants_of(document)
        if name not in constants:
            raise InputError(f"response.derivatives: there is no constant '{name}'. {suggestion(name, constants)}")
        value = self._constants[name]
        if not is_number(value) or not value:
            raise InputError(f"response.derivatives: constants.{name} must be a number other than 0. Give it one.")
        constants[name] = value * factor
        varied = dataclasses.replace(make_case(document, self._path), _comm=self._comm)
        return value, varied._problem, mesh if varied._mesh == self._mesh else varied._new_mesh()

    def _settings_of(self, table: str) -> Any:
        if table not in self._linear:
            raise InputError(f"the case has no frequency for its {table}. Add `frequency = ...` under [{table}].")
        return self._linear[table]

    def response(
        self, output: str | Path | None = None, *, resume: bool = False, overwrite: bool = False, progress: bool = True
    ) -> "Response":
        """Solve for the case's `[response]`, with its probes. The arguments are those of `Simulation.response`."""
        settings = self._settings_of("response")
        from femom.studies.frequency.response import solve_response

        options: dict[str, Any] = {"resume": resume, "overwrite": overwrite, "progress": progress}
        mesh = self._new_mesh()
        given = self._problem, mesh, settings, self._output.probes, output
        return solve_response(
            *given, variation=partial(self._varied, mesh), source={"case_file": self._source}, **options
        )

    def modes(self, output: str | Path | None = None, *, overwrite: bool = False) -> "Modes":
        """Find the case's `[modes]`, with its probes. The arguments are those of `Simulation.modes`."""
        settings = self._settings_of("modes")
        from femom.studies.frequency.modes import solve_modes

        given = self._problem, self._new_mesh(), settings, self._output.probes, output
        return solve_modes(*given, overwrite=overwrite, source={"case_file": self._source})

    def run(
        self, output: str | Path | None = None, *, resume: bool = False, overwrite: bool = False, progress: bool = True
    ) -> "Results":
        """Run the case to its end time, with its `[output]` keys. The arguments are those of `Simulation.run`."""
        end = self.end
        return self.simulation().run(
            end, output, **vars(self._output), resume=resume, overwrite=overwrite, progress=progress
        )


def load_case(path: str | Path, overrides: Iterable[str] = ()) -> Case:
    """Read and check a case file.

    Args:
        path: The TOML file.
        overrides: Assignments such as `"time.end=5"`, which replace the file's values.

    Raises:
        InputError: For a file that cannot be read, or a bad key or value.
    """
    document = text.read(Path(path))
    for assignment in overrides:
        text.override(document, assignment)
    return make_case(document, Path(path))


def make_case(document: dict[str, Any], path: Path) -> Case:
    top = checks.known_keys(
        {key.lower().replace("isation", "ization"): value for key, value in document.items()}, "the case file", TABLES
    )
    if len(top) < len(document):
        raise InputError("the case file has one table twice, in different spellings. Join the two.")
    units = Settings(units=top.get("units", "normalized")).units
    names = _read_constants_and_tables(top.pop("constants", {}), top.pop("tables", {}), units, path.parent)
    top = {key: value if key == "petsc" else with_constants(value, names) for key, value in top.items()}
    time = checks.known_keys(top.get("time", {}), "[time]", TIME_KEYS)
    end = checks.optional_positive(time.pop("end", None), "time.end")
    settings = Settings(
        units=units,
        petsc_options=top.get("petsc"),
        **time,
        **checks.known_keys(top.get("discretization", {}), "[discretization]", DISCRETIZATION_KEYS),
    )
    species = [
        _species(name, keys, path.parent) for name, keys in checks.table(top.get("species", {}), "[species]").items()
    ]
    boundaries = _objects_by_group(Boundary, "boundaries", top)
    materials = _objects_by_group(Material, "materials", top)
    fields = _fields(top.get("fields", {}), top.get("antennas", {})) if "fields" in top or "antennas" in top else None
    top["collisions"] = _with_paths(top.get("collisions", {}), "collisions", path.parent)
    collisions, sources = _named_objects(Collision, "collisions", top), _named_objects(Source, "sources", top)
    problem = make_problem(species, fields, boundaries, settings, (), collisions, sources, materials, top.get("window"))
    output = Output(**checks.known_keys(top.get("output", {}), "[output]", _keys_of(Output)))
    converge = checks.known_keys(top.get("converge", {}), "[converge]", CONVERGE_KEYS)
    linear = {
        kind.TABLE: kind(**checks.known_keys(top[kind.TABLE], f"[{kind.TABLE}]", _keys_of(kind)))
        for kind in (ResponseSettings, ModeSettings)
        if kind.TABLE in top
    }
    mesh = _mesh(top.get("mesh", {}), path.parent, problem)
    return Case(problem, mesh, output, converge, document, end, path, linear, names)


def _keys_of(kind: type, *without: str) -> list[str]:
    return [field.name for field in dataclasses.fields(kind) if field.name not in without]


def _named_objects(kind: type, table: str, top: dict[str, Any]) -> list[Any]:
    """Return an object for each of the tables [table.NAME]."""
    return [
        kind(name, **checks.known_keys(keys, f"[{table}.{name}]", _keys_of(kind, "name")))
        for name, keys in checks.table(top.get(table, {}), f"[{table}]").items()
    ]


def _read_constants_and_tables(constants: object, tables: object, units: str, folder: Path) -> dict[str, Any]:
    """Return the constants and tables for formulas. A table is read when a constant first needs it, or else last."""
    variables = names_of(*POSITION, TIME, *MOMENTUM)
    constants, tables = checks.table(constants, "[constants]"), checks.table(tables, "[tables]")
    for kind, given, taken in (("constants", constants, ()), ("tables", tables, (*constants, *FUNCTIONS))):
        for name in given:
            if name in (*variables, "pi", *taken) or not name.isidentifier():
                raise InputError(
                    f"{kind}.{name}: formulas cannot use this name for one of the {kind}. Choose one of letters, "
                    f"digits and _, other than pi, {', '.join(variables)}{', a constant or a function' * bool(taken)}."
                )
    # A name that the file defines must not mean something else above its definition.
    physical = physical_constants(units)
    names: dict[str, Any] = {key: value for key, value in physical.items() if key not in (*constants, *tables)}
    unread = dict(tables)

    def read_tables(wanted: Iterable[str]) -> None:
        for name in [table for table in unread if table in wanted]:
            names[name] = _table(name, with_constants(unread.pop(name), dict(names)), folder)

    for name, value in constants.items():
        read_tables(re.findall(r"\w+", str(value)))
        names[name] = as_expression(value, f"constants.{name}", {**variables, **names})
    read_tables(tables)
    return names


def _table(name: str, keys: object, folder: Path) -> Table:
    known = checks.known_keys(keys, f"[tables.{name}]", TABLE_KEYS)
    if "file" in known:
        known["file"] = _path(known["file"], f"tables.{name}.file", folder)
    return Table(name=name, **known)


def _model(keys: object, label: str, models: dict[str, type]) -> tuple[type, dict[str, Any]]:
    """The class that the key `model` names, and the other keys. The first model is the default."""
    table = checks.table(keys, f"[{label}]")
    given = next((value for key, value in table.items() if key.strip().lower() == "model"), next(iter(models)))
    model = checks.choice(given, f"{label}.model", models, {"particle": "particles", "poisson": "electrostatic"})
    every = dict.fromkeys(key for kind in models.values() for key in _keys_of(kind, "name", "antennas"))
    known = checks.known_keys(table, f"[{label}]", ["model", *every])
    known.pop("model", None)
    for key in [key for key in known if key not in _keys_of(models[model])]:
        if known.pop(key) not in ([0, 0, 0], "none", "uniform", "exact"):  # these ask for nothing
            owners = " or ".join(f'"{name}"' for name, kind in models.items() if key in _keys_of(kind))
            cure = f"Remove it, or use external_{key}." if key in ("E", "B") else f"Remove it, or set model = {owners}."
            raise InputError(f'{label}.{key} has no meaning with model = "{model}". {cure}')
    return models[model], known


def _species(name: str, keys: object, folder: Path) -> Species:
    kind, known = _model(keys, f"species.{name}", SPECIES_MODELS)
    refuse_both(known, f"species.{name}")
    if "law" in known:
        law = checks.known_keys(known["law"], f"[species.{name}.law]", _keys_of(Law))
        if "G" not in law:
            raise InputError(f'species.{name}.law needs G, the velocity in space, as in G = ["ux"].')
        known["law"] = Law(**law)
    if "file" in known:
        known["file"] = _path(known["file"], f"species.{name}.file", folder)
    return kind(name, **known)


def _fields(keys: object, antennas: object) -> Fields:
    kind, known = _model(keys, "fields", FIELD_MODELS)
    for name, antenna in checks.table(antennas, "[antennas]").items():
        if kind is not Maxwell:
            raise InputError(f'antennas.{name} needs Maxwell\'s equations. Set fields.model = "maxwell".')
        given = checks.known_keys(antenna, f"[antennas.{name}]", _keys_of(Antenna, "name"))
        known.setdefault("antennas", []).append(Antenna(name, **{"current": "none", **given}))
    return kind(**known)


def _objects_by_group(kind: type, table: str, top: dict[str, Any]) -> dict[str, Any]:
    """Return an object for each of the tables [table.GROUP], by the name of that group of the mesh."""
    found = {}
    for name, keys in checks.table(top.get(table, {}), f"[{table}]").items():
        known = checks.known_keys(keys, f"[{table}.{name}]", _keys_of(kind))
        try:
            found["default" if name.lower() == "default" else name] = kind(**known)
        except InputError as error:
            raise InputError(f"in [{table}.{name}], {error}") from None
    return found


def _path(value: object, label: str, folder: Path) -> Path:
    if not isinstance(value, str) or not value.isprintable() or len(value) > 1000:
        raise InputError(f"{label} must be a path in quotes, written with /, and not {value!r}.")
    path = folder / os.path.expanduser(value.strip().replace("\\", "/"))
    if not os.path.exists(path) and "%" not in value:
        raise InputError(f"{label}: there is no file {path}. Paths are relative to the case file.")
    return path


def _with_paths(value: Any, label: str, folder: Path) -> Any:
    """Return tables in which each key `file` is a path from a folder."""
    if not isinstance(value, dict):
        return _path(value, label, folder) if label.lower().endswith(".file") else value
    return {key: _with_paths(entry, f"{label}.{key}", folder) for key, entry in value.items()}


def _scaled_ranges(value: object, label: str, scale: float, in_range: bool = False) -> object:
    """A box's regions or boundaries, with their ranges scaled as its lengths are. A formula is left as it is."""
    if isinstance(value, dict):
        is_patch = label.count(".") > 1
        return {key: _scaled_ranges(entry, f"{label}.{key}", scale, is_patch) for key, entry in value.items()}
    if isinstance(value, list):
        return [_scaled_ranges(entry, label, scale, in_range) for entry in value]
    return scale * checks.number(value, label) if in_range else value


def _mesh(keys: object, folder: Path, problem: Problem) -> dict[str, Any]:
    """The arguments of `load_mesh` or `box_mesh`."""
    known = checks.known_keys(keys, "[mesh]", MESH_KEYS)
    scale = checks.positive(known.pop("scale", 1), "mesh.scale")
    axis, times = known.pop("axisymmetric", None), checks.whole_number(known.pop("refine", 0), "mesh.refine", 0, 20)
    if "file" in known:
        path = _path(known.pop("file"), "mesh.file", folder)
        if known:
            raise InputError(
                f"mesh.{next(iter(known))} is for a box, but the mesh comes from a file. Remove one of them."
            )
        return {"path": path, "scale": scale, "axisymmetric": axis, "refine": times}
    if "box" not in known or "cells" not in known:
        raise InputError(
            '[mesh] needs a file, as in file = "cavity.msh", or both box and cells, as in box = [1.0] and cells = [16].'
        )

    def per_axis(key: str, count: int) -> list[Any]:
        values = known[key] if isinstance(known[key], list) else [known[key]] * count
        if len(values) != count or not 1 <= count <= 3:
            raise InputError(f"mesh.{key} has {len(values)} entries. Give one for each of the box's 1, 2 or 3 axes.")
        return values

    dimension = len(known["box"]) if isinstance(known["box"], list) else 1
    known = {"periodic": False, "origin": 0, **known}
    box: dict[str, Any] = {
        "lengths": [scale * checks.positive(length, "mesh.box") for length in per_axis("box", dimension)],
        "origin": [scale * checks.number(start, "mesh.origin") for start in per_axis("origin", dimension)],
        "cells": [checks.whole_number(count, "mesh.cells", 1, 10**9) for count in per_axis("cells", dimension)],
        "periodic": [checks.flag(wraps, "mesh.periodic") for wraps in per_axis("periodic", dimension)],
        "quadrilateral": checks.flag(known.get("quadrilateral", False), "mesh.quadrilateral"),
        "jitter": checks.positive(known.get("jitter", 0), "mesh.jitter", or_zero=True),
        "axisymmetric": axis,
        "refine": times,
        **{key: _scaled_ranges(known[key], f"mesh.{key}", scale) for key in ("regions", "boundaries") if key in known},
    }
    cell_type = "quadrilateral" if box["quadrilateral"] else ("interval", "triangle", "tetrahedron")[dimension - 1]
    cells = math.prod(box["cells"]) * (1 if box["quadrilateral"] else math.factorial(dimension))
    ranks = [int(os.environ.get(name, 1)) for name in ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_LOCAL_SIZE")]
    if "PMI_RANK" not in os.environ and "SLURM_PROCID" not in os.environ:  # else only MPI knows the ranks
        require_memory(problem, cell_type, cells << dimension * times, *ranks)
    return box
