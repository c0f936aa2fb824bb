"""A program that meshes a script, or converts a mesh, to MSH 4.1: `gmsh_worker.py SOURCE TARGET`."""

import sys

# The exit status when the gmsh package, or a library that it links to, is missing.
NO_GMSH = 69


def write_mesh(source: str, target: str) -> None:
    try:
        import gmsh

        gmsh.initialize(readConfigFiles=False)
    except (ImportError, OSError, AttributeError) as error:
        print(" ".join(str(error).split()), file=sys.stderr)
        sys.exit(NO_GMSH)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.IgnorePeriodicity", 0)
    gmsh.logger.start()
    gmsh.open(source)
    dimension = gmsh.model.getDimension()
    # A script that meshes itself may have refined or curved the result since.
    if source.endswith(".geo") and dimension > 0 and not len(gmsh.model.mesh.getElementTypes(dimension)):
        gmsh.model.mesh.generate(dimension)
    errors = [line for line in gmsh.logger.get() if line.startswith("Error")]
    if errors:
        raise RuntimeError(errors[0].removeprefix("Error: "))
    if gmsh.model.getNumberOfPartitions():
        gmsh.model.mesh.unpartition()
    tagged = {group_dimension for group_dimension, _ in gmsh.model.getPhysicalGroups()}
    # Gmsh would leave out the cells of a script that tags only boundaries.
    gmsh.option.setNumber("Mesh.SaveAll", dimension not in tagged)
    gmsh.option.setNumber("Mesh.MshFileVersion", 4.1)
    gmsh.option.setNumber("Mesh.Binary", 1)
    gmsh.write(target)


if __name__ == "__main__":
    try:
        write_mesh(*sys.argv[1:])
    except Exception as error:  # the gmsh package raises plain Exceptions
        sys.exit(" ".join(str(error).split()))
