import numpy as np
import pytest
from support import world

from femom.results.paraview import read_grid, write_grid


@pytest.mark.two_ranks(every=True)
@pytest.mark.parametrize("count", [0, 3])
def test_empty_pieces_and_odd_names_are_read_back_and_open_in_vtk(shared_path, count):
    import vtk

    comm, path, name = world(), shared_path / "a.pvtu", 'é "<&>" 電子'
    points = np.arange(3.0 * count).reshape(count, 3)
    own = points[: count if comm.rank == comm.size - 1 else 0]
    write_grid(path, own, np.arange(len(own))[:, None], {name: 2 * own, "id": np.arange(len(own))}, comm)

    found, cells, data = read_grid(path)
    assert np.array_equal(found, points) and np.array_equal(data[name], 2 * points)
    assert cells.ravel().tolist() == data["id"].tolist() == list(range(count))
    reader = vtk.vtkXMLPUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    assert reader.GetOutput().GetNumberOfCells() == count
    assert reader.GetOutput().GetPointData().GetArray(name).GetNumberOfTuples() == count
