"""Running a 2D WarpX executable on a problem in normalised units, and reading its E."""

import re
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

LIGHT, CHARGE, MASS, PERMITTIVITY = 299792458.0, 1.602176634e-19, 9.1093837015e-31, 8.8541878128e-12
SKIN_DEPTH = 1e-5  # metres
FREQUENCY = LIGHT / SKIN_DEPTH
DENSITY = FREQUENCY**2 * PERMITTIVITY * MASS / CHARGE**2


@dataclass(frozen=True)
class Outcome:
    points: np.ndarray
    field: np.ndarray  # [point, component in the plane]
    loop_seconds: float
    process_seconds: float


def formula(text: str) -> str:
    """From femom's x and y in skin depths to WarpX's x and z in metres."""
    return '"' + re.sub(r"\b([xy])\b", lambda axis: f"({'x' if axis[1] == 'x' else 'z'}/{SKIN_DEPTH})", text) + '"'


def run(
    executable: Path, lengths: list[float], cells: list[int], end: float, steps: int, physics: dict[str, object]
) -> Outcome:
    keys = {
        "max_step": steps,
        "warpx.const_dt": end / steps / FREQUENCY,
        "warpx.verbose": 0,
        "warpx.use_filter": 0,
        "geometry.dims": 2,
        "geometry.prob_lo": "0 0",
        "geometry.prob_hi": " ".join(str(each * SKIN_DEPTH) for each in lengths),
        "amr.n_cell": " ".join(map(str, cells)),
        "amr.max_level": 0,
        "amr.max_grid_size": 4096,
        "amr.blocking_factor": 4,
        "boundary.field_lo": "periodic periodic",
        "boundary.field_hi": "periodic periodic",
        "electrons.charge": "-q_e",
        "electrons.mass": "m_e",
        "diagnostics.diags_names": "end",
        "end.diag_type": "Full",
        "end.intervals": f"{steps}:{steps}",
        "end.fields_to_plot": "Ex Ez",
        "end.write_species": 0,
        **physics,
    }
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "inputs").write_text("".join(f"{key} = {value}\n" for key, value in keys.items()))
        start = time.perf_counter()
        done = subprocess.run([executable.resolve(), "inputs"], cwd=folder, capture_output=True, text=True, check=False)
        seconds = time.perf_counter() - start
        if done.returncode:
            raise RuntimeError(f"WarpX failed:\n{done.stdout[-1500:]}{done.stderr[-1500:]}")
        content = max(Path(folder).glob("diags/end*/Level_0/Cell_D_00000")).read_bytes()
    field = (
        np.frombuffer(content.partition(b"\n")[2], dtype="<f8").reshape(2, -1).T * CHARGE / (MASS * LIGHT * FREQUENCY)
    )
    loop = re.findall(r"WarpX::Evolve\(\)\s+1\s+(\S+)", done.stdout)  # its profiler lists the inclusive time last
    points = (np.indices(cells[::-1]).reshape(2, -1)[::-1].T + 0.5) * lengths / cells
    return Outcome(points, field, float(loop[-1]) if loop else seconds, seconds)


def cold_fluid(executable: Path, cells: int, end: float, velocity: list[str]) -> Outcome:
    steps = int(np.ceil(end / (0.999 * 2 * np.pi / cells / np.sqrt(2))))  # its largest stable step
    return run(
        executable,
        [2 * np.pi] * 2,
        [cells] * 2,
        end,
        steps,
        {
            "fluids.species_names": "electrons",
            "electrons.profile": "constant",
            "electrons.density": DENSITY,
            "electrons.momentum_distribution_type": "parse_momentum_function",
            **{
                f"electrons.momentum_function_u{axis}(x,y,z)": formula(each)
                for axis, each in zip("xzy", [*velocity, "0"])
            },
        },
    )


def warm_particles(
    executable: Path, length: float, per_cell: int, end: float, density: str, thermal_speed: float
) -> Outcome:
    return run(
        executable,
        [length, length / 8],
        [32, 4],
        end,
        round(end / 0.1),
        {
            "warpx.do_electrostatic": "labframe",
            "warpx.self_fields_required_precision": 1e-6,
            "algo.particle_shape": 2,
            "particles.species_names": "electrons",
            "electrons.injection_style": "NUniformPerCell",
            "electrons.num_particles_per_cell_each_dim": f"{per_cell} {per_cell}",
            "electrons.profile": "parse_density_function",
            "electrons.density_function(x,y,z)": formula(f"{DENSITY}*({density})"),
            "electrons.momentum_distribution_type": "gaussian",
            "electrons.ux_th": thermal_speed,
        },
    )
