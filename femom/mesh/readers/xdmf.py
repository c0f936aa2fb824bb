"""Read XDMF through meshio, one grid at a time: DOLFINx puts its tags in further grids, which meshio refuses."""

from copy import deepcopy
from pathlib import Path
from tempfile import TemporaryDirectory
from xml.etree import ElementTree

import numpy as np

from femom.errors import InputError
from femom.mesh.elements import Elements
from femom.mesh.readers.with_meshio import elements_from_meshio, load_with_meshio, read_with_meshio

# DOLFINx writes these in other cases than meshio knows.
_TOPOLOGY_TYPES = {name.lower(): name for name in ("Polyvertex", "Polyline")}


def read_xdmf(path: Path) -> Elements:
    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise InputError(f"It is not XDMF, or it is damaged ({error}). Export it again.") from error
    grids = [grid for grid in root.findall("Domain/Grid") if grid.find("Topology") is not None]
    geometry = grids[0].find("Geometry") if grids else None
    if geometry is None:
        return read_with_meshio(path)

    with TemporaryDirectory(prefix="femom-") as folder:
        parts = [load_with_meshio(_standalone(root, grid, geometry, path, Path(folder))) for grid in grids]
    elements = elements_from_meshio(parts[0])
    dimension = max(block.dimension for block in elements.blocks)
    for grid, part in zip(grids[1:], parts[1:]):
        if not np.array_equal(part.points, parts[0].points):
            raise InputError(f"Its grid '{grid.get('Name')}' is a second mesh. Export one mesh, with its tags.")
        tags = elements_from_meshio(part, dimension)
        elements.blocks += [block for block in tags.blocks if block.dimension < dimension or block.groups]
        elements.names |= tags.names
        elements.warnings += tags.warnings
    return elements


def _standalone(
    root: ElementTree.Element, grid: ElementTree.Element, geometry: ElementTree.Element, path: Path, folder: Path
) -> Path:
    """Write a file that has this grid alone, with `geometry` if it has none of its own."""
    document = ElementTree.Element("Xdmf", root.attrib)
    copy = ElementTree.SubElement(ElementTree.SubElement(document, "Domain"), "Grid")
    copy.extend(deepcopy(part) for part in grid if part.tag in ("Topology", "Geometry", "Attribute", "Information"))
    if copy.find("Geometry") is None:
        copy.append(deepcopy(geometry))
    for topology in copy.findall("Topology"):
        topology.attrib = {key: _TOPOLOGY_TYPES.get(value.lower(), value) for key, value in topology.items()}
    for item in copy.iter("DataItem"):
        if item.get("Format") in ("HDF", "Binary"):
            item.text = str(path.resolve().parent / (item.text or "").strip())
    ElementTree.ElementTree(document).write(folder / "grid.xdmf")
    return folder / "grid.xdmf"
