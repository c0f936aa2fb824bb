"""Running a 2D WarpX executable on a problem in normalised units, and reading its E."""

import re
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.ndimage import map_coordinates

from benchmarks.harness import Failed, Timing, launched

LIGHT, CHARGE, MASS, PERMITTIVITY = 299792458.0, 1.602176634e-19, 9.1093837015e-31, 8.8541878128e-12
SKIN_DEPTH = 1e-5  # metres
FREQUENCY = LIGHT / SKIN_DEPTH
DENSITY = FREQUENCY**2 * PERMITTIVITY * MASS / CHARGE**2


@dataclass(frozen=True)
class Outcome:
    lengths: list[float]
    components: list[tuple[np.ndarray, np.ndarray]]  # E in the plane: its values [x, y], and their offset in cells
    timing: Timing

    def field(self, points: np.ndarray) -> np.ndarray:
        """[point, component], by cubic splines through WarpX's own values, which its usual output would average."""
        return np.column_stack(
            [
                map_coordinates(values, (points / self.lengths * values.shape - offset).T, mode="grid-wrap")
                for values, offset in self.components
            ]
        )


def loop_seconds(output: str) -> float:
    found = re.findall(r"WarpX::Evolve\(\)\s+1\s+(\S+)", output)
    if not found:
        raise RuntimeError("WarpX did not print the time of its loop. Use a build with AMReX's tiny profiler.")
    return max(map(float, found))  # it is listed with and without the functions that it calls


def _read(path: Path, cells: list[int]) -> tuple[np.ndarray, np.ndarray]:
    header, _, data = path.read_bytes().partition(b"\n")
    low, high, nodal = np.array(re.findall(r"\((-?\d+),(-?\d+)\)", header.decode()), dtype=int)
    values = np.frombuffer(data, dtype="<f8").reshape((high - low + 1)[::-1]).T[-low[0] :, -low[1] :]
    return values[: cells[0], : cells[1]] * CHARGE / (MASS * LIGHT * FREQUENCY), 0.5 * (1 - nodal)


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
        "end.plot_raw_fields": 1,
        **physics,
    }
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "inputs").write_text("".join(f"{key} = {value}\n" for key, value in keys.items()))
        output, seconds, share = launched([executable.resolve(), "inputs"], folder)
        components = [_read(max(Path(folder).glob(f"diags/end*/raw_fields/*/E{a}_fp_D_00000")), cells) for a in "xz"]
    return Outcome(lengths, components, Timing(loop_seconds(output.decode()), seconds, share))


def fewest_steps(cells: int, end: float, step: float = np.inf) -> int:
    """Those that are stable on a square of side 2π, and no longer than `step`."""
    return int(np.ceil(end / min(step, 0.999 * 2 * np.pi / cells / np.sqrt(2))))


def cold_fluid(
    executable: Path, cells: int, end: float, velocity: list[str], grid: str, step: float = np.inf
) -> Outcome:
    """The step is the largest that is stable, unless a smaller one is given."""
    return run(
        executable,
        [2 * np.pi] * 2,
        [cells] * 2,
        end,
        fewest_steps(cells, end, step),
        {
            "warpx.grid_type": grid,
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


def thermal_plasma(executable: Path, case: dict, end: float, cells: int, per_side: int, series: str) -> Outcome:
    """`case` is femom's table of the species. Each cell has a lattice of per_side² particles, with random momenta."""
    steps, drifts = fewest_steps(cells, end), [*case["proper_velocity"], "0", "0"]
    physics = {
        "warpx.use_filter": int("no filter" not in series),
        "algo.particle_shape": 3 if "cubic" in series else 1,
        "particles.species_names": "electrons",
        "electrons.injection_style": "NUniformPerCell",
        "electrons.num_particles_per_cell_each_dim": f"{per_side} {per_side}",
        "electrons.profile": "constant",
        "electrons.density": DENSITY,
        "electrons.maxwellian_u_mean_distribution_type": "parser",
    }
    for axis, drift in zip("xzy", drifts):
        for key in (f"u{axis}_mean_function", f"momentum_function_u{axis}_m"):
            physics[f"electrons.{key}(x,y,z)"] = formula(drift)
        for key in (f"u{axis}_std", f"momentum_function_u{axis}_th(x,y,z)"):
            physics[f"electrons.{key}"] = case["thermal_speed"]

    def with_name(name: str) -> Outcome:
        keys = physics | {"electrons.momentum_distribution_type": name}
        return run(executable, [2 * np.pi] * 2, [cells] * 2, end, steps, keys)

    try:
        return with_name("maxwellian")
    except Failed as failure:
        if "maxwellian" not in str(failure):
            raise
    return with_name("gaussian_parse_momentum_function")  # as older releases call it
