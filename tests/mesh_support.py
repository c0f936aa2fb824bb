"""Measurements on the Firedrake side of a mesh, and files made by the gmsh package."""

import warnings
from contextlib import contextmanager
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI

from femom.errors import FemomWarning, InputError

COMM = MPI.COMM_WORLD
PUBLIC = Path(__file__).resolve().parents[2] / "shared" / "meshes"


def public(name):
    if not (PUBLIC / name).exists():
        pytest.skip("the public meshes are not beside the checkout")
    return PUBLIC / name


def volume(mesh):
    return fd.assemble(fd.Constant(1) * fd.dx(mesh.firedrake, degree=4)) * mesh.length_unit**mesh.dimension


def area(mesh, key):
    """The size of a boundary, from the facets that Firedrake selects for its markers."""
    facets = mesh.firedrake.exterior_facets
    chosen = facets.subset(mesh.boundary(key).markers).owned_indices
    cells, local = facets.facet_cell[chosen, 0], facets.local_facet_dat.data_ro_with_halos.ravel()[chosen]
    assert np.isin(mesh.facet_markers[cells, local], mesh.boundary(key).markers).all()
    topology = reference_cell(mesh).get_topology()[mesh.dimension - 1]
    vertices = corners(mesh)[cells[:, None], np.array([topology[index] for index in sorted(topology)])[local]]
    sides = vertices[:, 1:] - vertices[:, :1]
    sizes = np.sqrt(np.linalg.det(sides @ sides.transpose(0, 2, 1))) / max(mesh.dimension - 1, 1)
    return mesh.comm.allreduce(sizes.sum())


def positions(mesh, cells, reference):
    """Where Firedrake's own coordinate field puts reference points of owned cells, in the user's units."""
    coordinates = mesh.firedrake.coordinates
    element = coordinates.function_space().finat_element.fiat_equivalent
    values = coordinates.dat.data_ro_with_halos.reshape(-1, mesh.dimension)[coordinates.cell_node_map().values[cells]]
    if not len(cells):
        return np.zeros((0, mesh.dimension))
    basis = element.tabulate(0, reference)[(0,) * mesh.dimension]
    return np.einsum("np,pna->pa", basis, values) * mesh.length_unit


def reference_cell(mesh):
    return mesh.firedrake.coordinates.function_space().finat_element.fiat_equivalent.get_reference_element()


def corners(mesh):
    """[owned cell, FIAT vertex, axis]"""
    cells = np.arange(len(mesh.cell_ids))
    vertices = reference_cell(mesh).get_vertices()
    return np.stack([positions(mesh, cells, np.tile(vertex, (len(cells), 1))) for vertex in vertices], axis=1)


def corners_by_id(mesh):
    """All cells' corners, in the order that should not depend on the rank count."""
    table = np.zeros((mesh.cell_count, mesh.vertex_order.shape[1], mesh.dimension))
    table[mesh.cell_ids[:, None], mesh.vertex_order] = corners(mesh)
    return mesh.comm.allreduce(table)


def refusal(function, *arguments, **keywords):
    """The message of the InputError, which all ranks must raise alike."""
    with pytest.raises(InputError) as caught:
        function(*arguments, **keywords)
    assert len(set(COMM.allgather(str(caught.value)))) == 1
    return str(caught.value)


def with_warnings(function, *arguments):
    """A function's result, and on all ranks the messages of femom's warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FemomWarning)
        result = function(*arguments)
    return result, COMM.bcast([str(each.message) for each in caught if each.category is FemomWarning])


def quietly(function, *arguments):
    """A function's result, which must come with no warning."""
    result, messages = with_warnings(function, *arguments)
    assert messages == []
    return result


def facet_counts(mesh):
    return {boundary.name or boundary.number: boundary.facet_count for boundary in mesh.boundaries}


def written(path, content):
    if COMM.rank == 0:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    COMM.barrier()
    return path


def needs_gmsh():
    """The gmsh package. Skips the test where it is missing, so all ranks must call this."""
    return pytest.importorskip("gmsh")


@contextmanager
def gmsh_session():
    gmsh = needs_gmsh()
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        yield gmsh
    finally:
        gmsh.finalize()


def meshed(path, script, partitions=0, **options):
    """Mesh a script and save it as `path`, with these of Gmsh's Mesh options."""
    needs_gmsh()
    source = written(path.with_suffix(".geo"), script + "\n")
    if COMM.rank == 0:
        with gmsh_session() as gmsh:
            gmsh.open(str(source))
            for name, value in options.items():
                gmsh.option.setNumber(f"Mesh.{name}", value)
            gmsh.model.mesh.generate(3)
            if partitions:
                gmsh.model.mesh.partition(partitions)
            gmsh.write(str(path))
    COMM.barrier()
    return path


OCC = 'SetFactory("OpenCASCADE");'


def msh_text(points, elements):
    """An MSH 2.2 file of untagged (type, nodes...) elements."""
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(points)]
    lines += [" ".join(map(str, (index, *point, 0, 0)[:4])) for index, point in enumerate(points, 1)]
    lines += ["$EndNodes", "$Elements", len(elements)]
    lines += [" ".join(map(str, (index, code, 0, *nodes))) for index, (code, *nodes) in enumerate(elements, 1)]
    return "\n".join(map(str, [*lines, "$EndElements", ""]))
