"""Run Gmsh in a process of its own, where it cannot crash this one or disturb a model that the user has open.

The gmsh package is tried first, and then a `gmsh` program on the PATH.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from femom.errors import InputError
from femom.mesh.readers import gmsh_worker

# What gmsh_worker.py does, in Gmsh's own language. It is the second choice: a script can hide its errors from it.
_DRIVER = """
Mesh.IgnorePeriodicity = 0;
Merge "{source}";
femomVolumes[] = Volume{{:}};
femomSurfaces[] = Surface{{:}};
femomDimension = #femomVolumes[] ? 3 : (#femomSurfaces[] ? 2 : 1);
femomSolids = Mesh.NbTetrahedra + Mesh.NbHexahedra + Mesh.NbPrisms + Mesh.NbPyramids;
femomCells[] = {{Mesh.NbNodes, Mesh.NbTriangles + Mesh.NbQuadrangles, femomSolids}};
If (!femomCells[femomDimension - 1])
  Mesh femomDimension;
EndIf
If (femomDimension == 3)
  femomGroups[] = Physical Volume{{:}};
ElseIf (femomDimension == 2)
  femomGroups[] = Physical Surface{{:}};
Else
  femomGroups[] = Physical Curve{{:}};
EndIf
Mesh.SaveAll = !#femomGroups[];
Mesh.Format = 1;
Mesh.MshFileVersion = 4.1;
Mesh.Binary = 1;
Save "{target}";
"""


def convert_msh(data: bytes) -> bytes:
    """The MSH 4.1 file for one in an unusual version of the format."""
    with TemporaryDirectory(prefix="femom-") as folder:
        source = Path(folder) / "source.msh"
        source.write_bytes(data[data.index(b"$MeshFormat") :])
        return run_gmsh(source, "the file")


def run_gmsh(source: Path, shown_name: str) -> bytes:
    """The MSH 4.1 file for a script or mesh that stands in a temporary folder. Messages call it `shown_name`."""
    target = source.with_name("mesh.msh")
    result = _run([sys.executable, "-P", gmsh_worker.__file__, str(source), str(target)], source.parent)
    errors = result.stderr.strip().splitlines()[-1:]
    if result.returncode == gmsh_worker.NO_GMSH:
        program = shutil.which("gmsh")
        # The package installs a launcher of that name, which fails when the package does.
        if program is None or _run([program, "--version"], source.parent).returncode:
            task = "Meshing a .geo script" if source.suffix == ".geo" else "Reading this old variant of the MSH format"
            raise InputError(
                f"{task} needs Gmsh, which is not available ({errors[0]}). Install it with 'pip install gmsh', or "
                "put the gmsh program on the PATH ('apt install gmsh' on ARM Linux, where pip has none). Or save the "
                "mesh as MSH 4.1 on another machine: that needs no Gmsh to load."
            )
        driver = source.with_name("driver.geo")
        driver.write_text(_DRIVER.format(source=source.name, target=target.name))
        result = _run([program, str(driver), "-"], source.parent)
        errors = [line.partition(": ")[2] for line in result.stderr.splitlines() if line.startswith("Error")]
        result.returncode = result.returncode or len(errors)
    if result.returncode or not target.exists():
        reason = errors[0].replace(str(source), shown_name) if errors else f"exit status {result.returncode}"
        raise InputError(f"Gmsh failed on it: {reason.rstrip('. ')}. Open it in Gmsh to find and correct the fault.")
    return target.read_bytes()


def _run(command: list[str], folder: Path) -> subprocess.CompletedProcess[str]:
    # GMSH_HOME hides the user's option files. A Gmsh built with MPI must not take itself for a rank of this job.
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("OMPI_", "PMIX_", "PMI_"))}
    return subprocess.run(
        command,
        cwd=folder,
        env=environment | {"GMSH_HOME": str(folder)},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        errors="replace",
        check=False,
    )
