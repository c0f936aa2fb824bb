"""Runs the benchmarks and prints their tables as Markdown."""

import argparse
import platform
import re
import sys
from pathlib import Path

from benchmarks import (
    accuracy,
    collisions,
    handover,
    kernels,
    limiter,
    mesh_reader,
    particles,
    race,
    revolution,
    scaling,
    solvers,
)

SECTIONS = {
    "kernels": kernels.report,
    "solvers": solvers.report,
    "limiter": limiter.report,
    "compile": kernels.report_compilation,
    "ranks": scaling.report_ranks,
    "size": scaling.report_size,
    "model": scaling.report_model,
    "particles": particles.report,
    "resampling": particles.report_resampling,
    "handover": handover.report,
    "collisions": collisions.report,
    "revolution": revolution.report,
    "orders": accuracy.report_orders,
    "smoothing": accuracy.report,
    "meshes": mesh_reader.report,
    "race": race.report,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(SECTIONS)} (default: all)")
    parser.add_argument("--warpx", type=Path, help="a 2D WarpX executable to race against")
    arguments = parser.parse_args()
    del sys.argv[1:]  # PETSc would read them too
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()}; choose from {', '.join(SECTIONS)}")
    if arguments.warpx and not arguments.warpx.is_file():
        parser.error(f"there is no executable {arguments.warpx}")
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    print(f"Processor: {processor[1] if processor else platform.machine()}", flush=True)
    for name in arguments.sections or SECTIONS:
        SECTIONS[name](*[arguments.warpx] * (name == "race"))


main()
