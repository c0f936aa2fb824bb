"""Read Gmsh's MSH 2 and 4.1 formats, as text or binary.

Neither library will do: pip has no Gmsh for ARM Linux, and meshio fails on half of the valid variants that
`benchmarks/mesh_reader.py` tries.
"""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np

from femom.encoding import decode
from femom.errors import InputError
from femom.mesh.cells import number_rows
from femom.mesh.elements import Block, Elements, TagIndex
from femom.mesh.node_orders import GMSH
from femom.mesh.polytopes import POLYTOPES
from femom.mesh.readers.msh_numbers import Kind, Numbers

# Gmsh's element types from order 1 up: the complete ones, and those with nodes on their edges only.
_CODES = {
    "point": ([15], []),
    "interval": ([1, 8, 26, 27, 28, *range(62, 67)], []),
    "triangle": ([2, 9, 21, 23, 25, *range(42, 47)], [2, 9, 20, 22, 24, *range(52, 57)]),
    "quadrilateral": ([3, 10, 36, 37, 38, *range(47, 52)], [3, 16, 39, 40, 41, *range(57, 62)]),
    "tetrahedron": ([4, 11, 29, 30, 31, *range(71, 76)], [4, 11, 137, 32, 33, *range(79, 84)]),
    "pyramid": ([7, 14, *range(118, 125)], [7, 19, *range(125, 132)]),
    "prism": ([6, 13, 90, 91, *range(106, 111)], [6, 18, *range(111, 118)]),
    "hexahedron": ([5, 12, *range(92, 99)], [5, 17, *range(99, 106)]),
}
# The cell type, order and number of nodes of each.
_TYPES = {
    code: (name, order, POLYTOPES[name].node_count(order, complete))
    for name, lists in _CODES.items()
    for complete, codes in zip((True, False), lists)
    for order, code in enumerate(codes, start=1)
}
_SECTION = re.compile(rb"\$(\w+)[ \t\r]*\n")
_DAMAGED = "It is truncated or damaged ({}). Generate or copy the file again."


class NeedsConversion(Exception):
    """A valid file that Gmsh has to convert first: MSH 3 or 4.0, or one with several $Nodes or $Elements."""


def read_msh(data: bytes) -> Elements:
    """The contents of an MSH file. Helpers named `_2` and `_4` read a section in that version of the format."""
    sections = _sections(data)
    section = "MeshFormat"
    try:
        header, _, probe = sections[section].partition(b"\n")
        version, binary, size = (float(word) for word in header.split())
        if not (2 <= version < 3 or version == 4.1):
            raise NeedsConversion
        if "Elements" not in sections or not sections.keys() & {"Nodes", "ParametricNodes"}:
            raise InputError("It has no cells: $Nodes or $Elements is missing. Generate the mesh before saving it.")
        types: dict[Kind, np.dtype] | None = None
        if binary:
            endian = "<" if probe[0] == 1 else ">"
            types = {"int": np.dtype(f"{endian}i4"), "size": np.dtype(f"{endian}u{size:.0f}")}
            types["double"] = np.dtype(f"{endian}f8")
        modern = version > 4
        section = "Entities"
        entities = _entities(Numbers(sections[section], types)) if modern and section in sections else {}
        section = "PartitionedEntities"
        if section in sections:
            entities |= _partitioned_entities(Numbers(sections[section], types))
        section = "Nodes" if "Nodes" in sections else "ParametricNodes"
        read_nodes = _nodes_4 if modern else _nodes_2 if section == "Nodes" else _parametric_nodes_2
        tags, points = read_nodes(sections[section], types)
        section = "Elements"
        body = sections[section]
        blocks = _elements_4(Numbers(body, types), entities) if modern else _elements_2(body, types)
        index = TagIndex(tags)
        blocks = [replace(block, nodes=index.find(block.nodes)) for block in blocks]
        if any((block.nodes < 0).any() for block in blocks):
            raise InputError(_DAMAGED.format("an element uses a node that is not in $Nodes"))
        section = "Periodic"
        links = _links(sections[section], types, modern) if section in sections else []
        links = [pairs[(pairs >= 0).all(axis=1)] for pairs in map(index.find, links)]
    except InputError:
        raise
    except (ValueError, IndexError, TypeError, OverflowError) as error:
        raise InputError(_DAMAGED.format(f"section ${section} cannot be read")) from error
    names = _names(sections.get("PhysicalNames", b""))
    return Elements(points, blocks, names, links, _model_dimension(entities, blocks))


def _sections(data: bytes) -> dict[str, bytes]:
    if b"$MeshFormat" not in data:  # it may be text in UTF-16
        data = decode(data).encode()
    if not data.removeprefix(b"\xef\xbb\xbf").lstrip().startswith(b"$") or b"$MeshFormat" not in data:
        pointer = data.startswith(b"version https://git-lfs")
        cure = "It is a Git LFS pointer: run git lfs pull." if pointer else "Save the mesh as MSH 4.1 or 2.2."
        raise InputError(f"It is not a Gmsh mesh, which starts with $MeshFormat. {cure}")
    sections: dict[str, bytes] = {}
    position = 0
    while match := _SECTION.search(data, position):
        name = match[1].decode()
        end = data.find(b"$End" + match[1], match.end())
        if end < 0:
            raise InputError(_DAMAGED.format(f"${name} has no $End{name}"))
        if name in ("Nodes", "Elements") and name in sections:
            raise NeedsConversion
        # After a conversion, a stale copy of $Periodic can follow the true one.
        sections.setdefault(name, data[match.end() : end])
        position = end + len("$End") + len(name)
    if "MeshFormat" not in sections or data[position:].lstrip().startswith(b"$"):
        raise InputError(_DAMAGED.format("it ends in the name of a section"))
    return sections


def _element_type(code: int) -> tuple[str, int, int]:
    if code not in _TYPES:
        raise InputError(f"It has elements of Gmsh type {code}, such as polygons. Mesh it with standard cells.")
    return _TYPES[code]


def _block(code: int, nodes: np.ndarray, groups: tuple[int, ...]) -> Block:
    cell_type, order, _ = _element_type(code)
    # A negative number only reverses the orientation, and 0 means no group.
    return Block(cell_type, order, nodes, tuple(abs(number) for number in groups if number), GMSH)


def _names(body: bytes) -> dict[tuple[int, int], str]:
    entries = re.findall(r'(\d)\s+-?(\d+)\s+"(.*)"', decode(body))
    return {(int(dimension), int(tag)): name for dimension, tag, name in entries}


def _model_dimension(entities: dict[tuple[int, int], tuple[int, ...]], blocks: list[Block]) -> int:
    """The geometry's dimension. A tagged planar cut through a solid is taken as meant only if its edges are tagged."""
    dimension = max((block.dimension for block in blocks), default=0)
    if dimension == 2 and any(block.groups and block.cell_type == "interval" for block in blocks):
        return dimension
    return max((entity_dimension for entity_dimension, _ in entities), default=0)


def _entities(numbers: Numbers, partitioned: bool = False) -> dict[tuple[int, int], tuple[int, ...]]:
    """The physical groups of each point, curve, surface and volume, by its dimension and tag."""
    groups = {}
    for dimension, count in enumerate(numbers.take(4, "size")):
        for _ in range(count):
            tag, parent_dimension = numbers.one("int"), dimension
            if partitioned:
                parent_dimension = numbers.take(2, "int")[0]
                numbers.take(numbers.one("size"), "int")
            numbers.take(6 if dimension else 3, "double")
            physical = tuple(numbers.take(numbers.one("size"), "int").tolist())
            # A cut between partitions inherits the groups of what it cuts through.
            groups[dimension, tag] = physical if parent_dimension == dimension else ()
            if dimension:
                numbers.take(numbers.one("size"), "int")
    return groups


def _partitioned_entities(numbers: Numbers) -> dict[tuple[int, int], tuple[int, ...]]:
    numbers.one("size")  # the number of partitions
    numbers.take(2 * numbers.one("size"), "int")  # ghost entities
    return _entities(numbers, partitioned=True)


def _nodes_4(body: bytes, types: dict[Kind, np.dtype] | None) -> tuple[np.ndarray, np.ndarray]:
    numbers = Numbers(body, types)
    tags, points = [np.zeros(0, dtype=np.int64)], [np.zeros((0, 3))]
    for _ in range(numbers.take(4, "size")[0]):
        dimension, _, parametric = numbers.take(3, "int").tolist()
        count, width = numbers.one("size"), 3 + dimension * parametric
        tags.append(numbers.take(count, "size"))
        points.append(numbers.take(count * width, "double").reshape(count, width)[:, :3])
    return np.concatenate(tags), np.vstack(points)


def _elements_4(numbers: Numbers, entities: dict[tuple[int, int], tuple[int, ...]]) -> list[Block]:
    blocks = []
    for _ in range(numbers.take(4, "size")[0]):
        dimension, entity, code = numbers.take(3, "int").tolist()
        count, width = numbers.one("size"), 1 + _element_type(code)[2]
        rows = numbers.take(count * width, "size").reshape(count, width)
        blocks.append(_block(code, rows[:, 1:], entities.get((dimension, entity), ())))
    return blocks


def _links(body: bytes, types: dict[Kind, np.dtype] | None, modern: bool) -> list[np.ndarray]:
    if modern:
        # When Gmsh converts MSH 2 to 4.1, it copies this section in the old format.
        with suppress(ValueError):
            return _links_4(Numbers(body, types))
    return _links_2(body)


def _links_4(numbers: Numbers) -> list[np.ndarray]:
    links = []
    for _ in range(numbers.one("size")):
        numbers.take(3, "int")
        numbers.take(numbers.one("size"), "double")
        links.append(numbers.take(2 * numbers.one("size"), "size").reshape(-1, 2))
    return links


def _nodes_2(body: bytes, types: dict[Kind, np.dtype] | None) -> tuple[np.ndarray, np.ndarray]:
    count, _, rest = body.partition(b"\n")
    if types is None:
        rows = Numbers(rest).take(4 * int(count), "double").reshape(-1, 4)
        return rows[:, 0].astype(np.int64), rows[:, 1:]
    records = np.frombuffer(rest, [("tag", types["int"]), ("point", types["double"], 3)], int(count))
    return records["tag"].astype(np.int64), records["point"].astype(float)


def _parametric_nodes_2(body: bytes, types: dict[Kind, np.dtype] | None) -> tuple[np.ndarray, np.ndarray]:
    count, _, rest = body.partition(b"\n")
    numbers, tags, points = Numbers(rest, types), [], []
    for _node in range(int(count)):
        tags.append(numbers.one("int"))
        points.append(numbers.take(3, "double"))
        numbers.take(numbers.take(2, "int")[0] % 3, "double")  # one parameter on a curve, two on a surface
    return np.array(tags, dtype=np.int64), np.reshape(points, (-1, 3))


def _elements_2(body: bytes, types: dict[Kind, np.dtype] | None) -> list[Block]:
    count, _, rest = body.partition(b"\n")
    values, remaining = Numbers(rest, types).remaining_integers(), int(count)
    runs: dict[int, list[np.ndarray]] = {}
    while remaining > 0:
        if types is None:
            code, tag_count = values[1:3].tolist()
            rows, values = _leading_records(values, 3 + tag_count + _element_type(code)[2], slice(1, 3), remaining)
        else:
            code, following, tag_count = values[:3].tolist()
            width = 1 + tag_count + _element_type(code)[2]
            # Gmsh writes a header for every element, and other programs one for many.
            limit = max(remaining // max(following, 1), 1)
            rows, values = _leading_records(values, 3 + following * width, slice(0, 3), limit)
            rows = rows[:, 3:].reshape(-1, width)
        nodes = rows[:, -_element_type(code)[2] :]
        physical = rows[:, -nodes.shape[1] - tag_count] if tag_count else np.zeros(len(rows), dtype=np.int64)
        runs.setdefault(code, []).append(np.column_stack([physical, nodes]))
        remaining -= len(rows)
    blocks = []
    for code, parts in runs.items():
        rows = np.vstack(parts)
        group = number_rows(rows[:, :1])
        for members in np.split(rows[np.argsort(group, kind="stable")], np.bincount(group).cumsum()[:-1]):
            blocks.append(_block(code, members[:, 1:], (int(members[0, 0]),)))
    return blocks


def _leading_records(values: np.ndarray, width: int, header: slice, limit: int) -> tuple[np.ndarray, np.ndarray]:
    """Split off leading records that have the same header, and so the same width."""
    count = min(len(values) // max(width, 1), limit, 4096)
    if count == 0 or width <= 0:
        raise ValueError("too few numbers")
    rows = values[: count * width].reshape(count, width)
    differs = (rows[:, header] != rows[0, header]).any(axis=1)
    rows = rows[: differs.argmax()] if differs.any() else rows
    return rows, values[rows.size :]


def _links_2(body: bytes) -> list[np.ndarray]:
    numbers = Numbers(re.sub(rb"Affine[^\n]*", b"", body))
    return [numbers.take(2 * int(numbers.take(4, "int")[3]), "int").reshape(-1, 2) for _ in range(numbers.one("int"))]
