"""Meshes: loading, boundaries and regions, refinement and point location."""

from femom.mesh.boundaries import Boundary
from femom.mesh.drawing import draw_boundaries
from femom.mesh.mesh import Mesh
from femom.mesh.regions import Region
from femom.mesh.sources import as_mesh, box_mesh, load_mesh

__all__ = ["Boundary", "Mesh", "Region", "as_mesh", "box_mesh", "draw_boundaries", "load_mesh"]
