"""A pillbox with plasma, as a body of revolution and in 3D, with cells of one size and one order."""

import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.optimize import curve_fit
from scipy.special import jn_zeros

import femom
from benchmarks.harness import table

HEIGHT, PLASMA, PERIODS = 1.0, 2.0, 4  # the radius is 1
RADIAL, AXIAL = jn_zeros(0, 1)[0], np.pi / HEIGHT  # the wavenumbers of TM011
EXACT = float(np.linalg.norm([RADIAL, AXIAL, PLASMA]))
SHAPES = {2: f"Rectangle(1) = {{0, 0, 0, {HEIGHT}, 1}};", 3: f"Cylinder(1) = {{0, 0, 0, {HEIGHT}, 0, 0, 1}};"}


def _measure(dimension: int, size: float, order: int) -> tuple[int, float, float]:
    """Return the unknowns, the frequency, and the processor time of the time loop."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "pillbox.geo"
        sizes = f"Mesh.MeshSizeMin = {size};\nMesh.MeshSizeMax = {size};\nMesh.ElementOrder = 2;"
        path.write_text(f'SetFactory("OpenCASCADE");\n{SHAPES[dimension]}\n{sizes}\n')
        mesh = femom.load_mesh(path, axisymmetric="x" if dimension == 2 else None)
    # The azimuthal B is J1(k r) cos(π x/H), here from the Bessel function's series.
    square = f"({RADIAL}^2*(y^2 + {'z^2' if dimension == 3 else 0}))"
    shape = f"1e-4*cos({AXIAL}*x)*(1 - {square}/8 + {square}^2/192 - {square}^3/9216 + {square}^4/737280)"
    fields = femom.Maxwell(B=[0, f"-z*{shape}" if dimension == 3 else 0, f"y*{shape}"])
    electrons = femom.Fluid("electrons", charge=-1, mass=1, density=PLASMA**2)
    simulation, period = femom.Simulation(mesh, [electrons], fields, order=order), 2 * np.pi / EXACT
    simulation.run(period / 8, every=period / 8, progress=False)
    start = time.process_time()
    results = simulation.run(PERIODS * period, every=period / 8, progress=False)
    seconds, energy = time.process_time() - start, results["energy_electric"]

    def swing(t: np.ndarray, size: float, frequency: float) -> np.ndarray:
        return size * np.sin(frequency * t) ** 2

    frequency = curve_fit(swing, results["time"], energy / energy.max(), [1, EXACT])[0][1]
    return simulation.unknowns, float(frequency), seconds


def report() -> None:
    rows = []
    for size, order in ((0.5, 2), (0.5, 3), (0.3, 2), (0.3, 3)):
        (few, round_, short), (many, full, long) = (_measure(dimension, size, order) for dimension in (2, 3))
        rows.append([size, order, f"{few}, {many}", round_ / EXACT - 1, full / EXACT - 1, short, long, long / short])
    errors, seconds = ["error, axisymmetric", "in 3D"], ["seconds, axisymmetric", "in 3D"]
    table("A pillbox with plasma", ["cell size", "order", "unknowns", *errors, *seconds, "ratio"], rows)
