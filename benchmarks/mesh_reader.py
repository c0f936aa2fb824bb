"""femom's MSH reader against the gmsh package and meshio: load time, and which files each reads correctly.

Also the cost of checking a mesh for unglued and overlapping parts.
"""

import importlib
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import ROOT, isolated, table, timed

# The number of cells, the number of facets in each physical group, and whether the mesh is periodic.
Summary = tuple[int, dict[str, int], bool]

CHANNEL = """SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 3, 2};
Transfinite Curve{:} = 5; Transfinite Surface{1}; Periodic Curve{2} = {4} Translate{3, 0, 0};
Physical Curve("floor", 1) = {1}; Physical Curve("walls", 2) = {1, 3}; Physical Curve("seam", 3) = {2, 4};
"""
CHANNEL_SUMMARY = [32, {"1": 4, "2": 8, "3": 8}, True]
DOMAIN = "Physical Surface(1) = {1};"
VARIANTS = {
    **{f"{v} {('text', 'binary')[b]}": dict(MshFileVersion=v, Binary=b) for v in (2.2, 4.1) for b in (0, 1)},
    "4.0": dict(MshFileVersion=4.0),
    "third order": dict(ElementOrder=3),
    "parametric 2.2": dict(SaveParametric=1, MshFileVersion=2.2),
    "parametric 4.1": dict(SaveParametric=1),
    "partitioned": dict(partitions=2),
    "untagged cells": dict(SaveAll=1),
}
CUBE = 'SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 1, 1}; Mesh.MeshSizeMax = 0.025;'


def summarise(blocks: list[tuple[int, np.ndarray, Any]], periodic: bool) -> Summary:
    """`blocks` holds the dimension, nodes and groups of each set of elements. MSH 2 repeats them for each group."""
    dimension = max(entry[0] for entry in blocks)
    cells: set[frozenset[int]] = set()
    groups: dict[str, set[frozenset[int]]] = {}
    for block_dimension, nodes, numbers in blocks:
        members = set(map(frozenset, nodes.tolist()))
        if block_dimension == dimension:
            cells |= members
        for number in filter(None, numbers) if block_dimension == dimension - 1 else ():
            groups.setdefault(str(number), set()).update(members)
    return len(cells), {number: len(members) for number, members in groups.items()}, periodic


def with_femom(path: str) -> tuple[list[Any], bool]:
    from femom.mesh.readers import read_file

    elements = read_file(Path(path))
    return [(block.dimension, block.nodes, block.groups) for block in elements.blocks], bool(elements.links)


def with_gmsh(path: str) -> tuple[list[Any], bool]:
    import gmsh

    gmsh.initialize(readConfigFiles=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.IgnorePeriodicity", 0)
        gmsh.open(path)
        if gmsh.model.getNumberOfPartitions():
            gmsh.model.mesh.unpartition()
        gmsh.model.mesh.getNodes()
        blocks, periodic = [], False
        for entity in gmsh.model.getEntities():
            groups = np.abs(gmsh.model.getPhysicalGroupsForEntity(*entity))
            _, tags, nodes = gmsh.model.mesh.getElements(*entity)
            blocks += [(entity[0], each.reshape(len(numbers), -1), groups) for numbers, each in zip(tags, nodes)]
            periodic |= len(gmsh.model.mesh.getPeriodicNodes(*entity)[1]) > 0
        return blocks, periodic
    finally:
        gmsh.finalize()


def with_meshio(path: str) -> tuple[list[Any], bool]:
    import meshio

    mesh = meshio.read(path, "gmsh")
    blocks = []
    for index, cells in enumerate(mesh.cells):
        tags = mesh.cell_data.get("gmsh:physical", [np.zeros(len(each), int) for each in mesh.cells])[index]
        # For MSH 4.1, that array has an entity's first group, and the sets have all those with names.
        named = {
            mesh.field_data[name][0]
            for name in mesh.cell_sets.keys() & mesh.field_data
            if len(mesh.cell_sets[name][index])
        }
        blocks += [(cells.dim, cells.data[tags == tag], {abs(tag), *named}) for tag in np.unique(tags)]
    return blocks, bool(mesh.gmsh_periodic)


READERS = {"femom": with_femom, "gmsh": with_gmsh, "meshio": with_meshio}


def outcomes(reader: str, paths: list[str]) -> list[Summary | None]:
    """What a reader finds in each file, or None where it raises an error."""
    found: list[Summary | None] = []
    for path in paths:
        try:
            found.append(summarise(*READERS[reader](path)))
        except (Exception, SystemExit):
            found.append(None)
    return found


def surviving_outcomes(reader: str, paths: list[Path]) -> list[Any]:
    """As `outcomes`, in another process, with "crash" for a file that ends it."""
    try:
        return isolated(outcomes, reader, list(map(str, paths)))
    except RuntimeError:
        if len(paths) == 1:
            return ["crash"]
        return surviving_outcomes(reader, paths[: len(paths) // 2]) + surviving_outcomes(
            reader, paths[len(paths) // 2 :]
        )


def load_time(reader: str, path: str) -> float:
    """The time to import a library and read a file, in a process that has Firedrake and femom loaded already."""
    importlib.import_module("femom.mesh")
    start = time.perf_counter()
    READERS[reader](path)
    return time.perf_counter() - start


def write(script: str, path: Path, partitions: int = 0, **options: float) -> Path:
    import gmsh

    path.with_suffix(".geo").write_text(script + "\n")
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.open(str(path.with_suffix(".geo")))
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.model.mesh.generate(3)
    if partitions:
        gmsh.model.mesh.partition(partitions)
    gmsh.write(str(path))
    gmsh.finalize()
    return path


def edited(source: Path, name: str, data: bytes) -> Path:
    path = source.with_name(f"{name}.msh")
    path.write_bytes(data)
    return path


def report_correctness(folder: Path) -> None:
    valid = [
        write(CHANNEL + DOMAIN * ("SaveAll" not in o), folder / f"{name}.msh", **o) for name, o in VARIANTS.items()
    ]
    windows = valid[2].read_bytes().replace(b"\n", b"\r\n")
    valid += [edited(valid[2], "CRLF", windows), edited(valid[2], "byte-order mark", b"\xef\xbb\xbf" + windows)]
    cut = [
        edited(path, f"{path.stem} cut {percent}", path.read_bytes()[: path.stat().st_size * percent // 100])
        for path in valid[:4]
        for percent in range(9, 100, 10)
    ]
    public = sorted((ROOT.parent / "shared" / "meshes").glob("*.msh"))
    found = {reader: surviving_outcomes(reader, valid + public + cut) for reader in READERS}
    # A public file's contents are taken to be what two of the readers agree on.
    agreed = [max(each, key=each.count) for each in list(zip(*found.values()))[len(valid) : len(valid) + len(public)]]
    expected = [CHANNEL_SUMMARY] * len(valid) + agreed
    rows = []
    for reader, results in found.items():
        wrong = [path for path, result, right in zip(valid + public, results, expected) if result != right]
        right = [sum(path not in wrong for path in paths) for paths in (valid, public)]
        damaged = results[len(expected) :]
        rows.append([reader, *right, damaged.count(None), damaged.count("crash"), ", ".join(p.stem for p in wrong)])
    header = [f"variants right, of {len(valid)}", f"public files right, of {len(public)}"]
    header += [f"cut files refused, of {len(cut)}", "crashes", "failed or misread"]
    table("Cells, groups and periodicity read from MSH files", ["reader", *header], rows)


def contact_search(count: int) -> list[float]:
    """The cells of an irregular cube, and the seconds to search them for unglued and overlapping parts."""
    from femom.mesh.box import checked_box
    from femom.mesh.checks import check_contacts

    cells = checked_box([1, 1, 1], count, False, False, 0.2, None).cells()
    facet_numbers = cells.entity_numbers(cells.shape.facets)
    return [len(cells), timed(lambda: check_contacts(cells, facet_numbers))]


def report() -> None:
    searches = [isolated(contact_search, count) for count in (16, 32, 48)]
    table("The search for unglued and overlapping parts", ["tetrahedra", "seconds"], searches)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        report_correctness(folder)
        files = {"32 triangles": folder / "4.1 text.msh"}
        for label in "4.1 text", "4.1 binary", "2.2 text":
            files[f"cube, {label}"] = write(CUBE, folder / f"cube {label}.msh", **VARIANTS[label])
        cell_count = summarise(*with_gmsh(str(files["cube, 4.1 binary"])))[0]
        rows = [
            [reader, *(min(isolated(load_time, reader, str(path)) for _ in range(3)) for path in files.values())]
            for reader in READERS
        ]
        table(
            f"Seconds to import the reader and read a file (the cube has {cell_count} cells)", ["reader", *files], rows
        )
