"""Read Salome's MED format, which is HDF5.

meshio's reader is not used: it fails on a family without groups, and on most second-order cell types.
"""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from femom.encoding import decode
from femom.errors import InputError
from femom.mesh.elements import Elements, GroupKey, checked_block
from femom.mesh.node_orders import MED

if TYPE_CHECKING:
    import h5py

_CELL_TYPES = {
    code: cell_type
    for cell_type, codes in {
        "point": "PO1",
        "interval": "SE2 SE3 SE4",
        "triangle": "TR3 TR6 TR7",
        "quadrilateral": "QU4 QU8 QU9",
        "tetrahedron": "TE4 T10",
        "pyramid": "PY5 P13",
        "prism": "PE6 P15 P18",
        "hexahedron": "HE8 H20 H27",
    }.items()
    for code in codes.split()
}


def read_med(path: Path) -> Elements:
    import h5py

    try:
        with h5py.File(path, "r") as file:
            return _read(file)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, IndexError) as error:
        raise InputError(f"It is not a MED mesh, or it is damaged ({error}). Export it again.") from error


def _read(file: "h5py.File") -> Elements:
    names = list(file["ENS_MAA"])
    if len(names) != 1:
        raise InputError(f"It holds {len(names)} meshes ({', '.join(names)}). Export only one.")
    mesh = file["ENS_MAA"][names[0]]
    families = mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{names[0]}", {})
    step = mesh if "NOE" in mesh else mesh[min(mesh)]
    elements = Elements(step["NOE/COO"][()].reshape(mesh.attrs["ESP"], -1).T.astype(float), [])

    groups_of = _groups_of_families(families.get("ELEME", {}))
    for code, cells in step["MAI"].items():
        if code not in _CELL_TYPES:
            raise InputError(f"It has cells of MED type {code}, such as polygons. Mesh it with standard cells.")
        nodes = cells["NOD"][()].reshape(-1, cells["NOD"].attrs["NBR"]).T - 1
        block = checked_block(_CELL_TYPES[code], nodes, len(elements.points), MED)
        numbers = cells["FAM"][()] if "FAM" in cells else np.zeros(len(nodes), dtype=int)
        for family in np.unique(numbers).tolist():
            keys = _group_keys(elements, block.dimension, family, groups_of)
            elements.blocks.append(replace(block, nodes=block.nodes[numbers == family], groups=keys))
    if "FAM" in step["NOE"]:
        node_families, groups_of = step["NOE/FAM"][()], _groups_of_families(families.get("NOEUD", {}))
        for name in sorted({name for groups in groups_of.values() for name in groups}):
            in_group = np.isin(node_families, [family for family, groups in groups_of.items() if name in groups])
            elements.node_sets[name] = np.flatnonzero(in_group)
    return elements


def _groups_of_families(families: "h5py.Group") -> dict[int, list[str]]:
    """A family is the set of the elements that are in one combination of groups."""
    return {
        int(family.attrs["NUM"]): [
            decode(name.tobytes().split(b"\0")[0]).strip() for name in (family["GRO/NOM"] if "GRO" in family else [])
        ]
        for family in families.values()
    }


def _group_keys(
    elements: Elements, dimension: int, family: int, groups_of: dict[int, list[str]]
) -> tuple[GroupKey, ...]:
    """The groups of a family, whose names are added to `elements`.

    A group has the number of the first family that lists it first. A family with no description is a group itself.
    """
    if family not in groups_of:
        return (abs(family),) if family else ()
    keys: list[GroupKey] = []
    for name in groups_of[family]:
        number = min((abs(other) for other, names in groups_of.items() if names[:1] == [name]), default=0)
        keys.append(number or name)
        if number:
            elements.names[dimension, number] = name
    return tuple(keys)
