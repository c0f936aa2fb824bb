"""Runs the benchmarks and prints their tables as Markdown."""

import argparse
import os
import platform
import re
import sys
from pathlib import Path

WORDS, sys.argv[1:] = sys.argv[1:], []  # PETSc would read them too, once a benchmark imports it

from benchmarks import (  # noqa: E402
    accuracy,
    baseline,
    collisions,
    courses,
    discharge,
    frequency,
    graded,
    handover,
    kernels,
    limiter,
    mesh_reader,
    particles,
    race,
    revolution,
    scaling,
    solvers,
    startup,
    wake,
)

SECTIONS = {
    "kernels": kernels.report,
    "solvers": solvers.report,
    "graded": graded.report,
    "limiter": limiter.report,
    "compile": kernels.report_compilation,
    "scan": startup.report,
    "ranks": scaling.report_ranks,
    "size": scaling.report_size,
    "model": scaling.report_model,
    "particles": particles.report,
    "balance": particles.report_balance,
    "resampling": particles.report_resampling,
    "handover": handover.report,
    "collisions": collisions.report,
    "revolution": revolution.report,
    "orders": accuracy.report_orders,
    "smoothing": accuracy.report,
    "meshes": mesh_reader.report,
}
RACES = {"races": [name for name in courses.RACES if name != "gem"], **{name: [name] for name in courses.RACES}}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    known = [*SECTIONS, "leapfrog", "frequency", "discharge", "wake", *RACES]
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(known)} (default: all)")
    parser.add_argument("--warpx", type=Path, help="a 2D WarpX executable to race against")
    parser.add_argument("--gkeyll", type=Path, help="benchmarks/gkeyll.c, linked with Gkeyll, to race against")
    parser.add_argument("--ngsolve", type=Path, help="a Python that has NGSolve, to race against")
    parser.add_argument("--turner", type=Path, help="the folder with the cross sections and profile of Turner's case 1")
    parser.add_argument("--warpx-1d", type=Path, help="a 1D WarpX executable to race against in that case")
    parser.add_argument("--output", type=Path, default=Path("results/races"), help="for the races' figures and plots")
    parser.add_argument("--baseline", type=Path, help="only compare with the checkout of femom in this folder")
    arguments = parser.parse_args(WORDS)
    if unknown := set(arguments.sections) - set(known):
        parser.error(f"unknown section {unknown.pop()}; choose from {', '.join(known)}")
    if arguments.baseline:
        if not (arguments.baseline / "femom" / "simulation.py").is_file():
            parser.error(f"{arguments.baseline} is not a checkout of femom")
        return baseline.report(arguments.baseline)
    peers = {"WarpX": arguments.warpx, "Gkeyll": arguments.gkeyll}
    for path in filter(None, peers.values()):
        if not (path.is_file() and os.access(path, os.X_OK)):
            parser.error(f"there is no executable {path}")
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    print(f"Processor: {processor[1] if processor else platform.machine()}", flush=True)
    chosen = arguments.sections or [*SECTIONS, "leapfrog", "wake", "races", "gem"]
    for name in (name for name in chosen if name in SECTIONS):
        SECTIONS[name]()
    if "leapfrog" in chosen:
        particles.report_leapfrog(arguments.warpx)
    if "wake" in chosen:
        wake.report(arguments.warpx)
    if "frequency" in chosen or (arguments.ngsolve and not arguments.sections):
        frequency.report(arguments.ngsolve)
    if "discharge" in arguments.sections and not arguments.turner:
        parser.error("discharge needs --turner, with the folder data/ of the repository lase-unb/ccp-benchmark")
    if arguments.turner and ("discharge" in chosen or not arguments.sections):
        discharge.report(arguments.turner.resolve(), arguments.warpx_1d)
    if races := dict.fromkeys(each for name in chosen for each in RACES.get(name, ())):
        race.report(list(races), {name: path.resolve() for name, path in peers.items() if path}, arguments.output)


main()
