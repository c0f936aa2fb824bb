"""What each command does. Imports are inside the functions, so that input is checked before Firedrake loads."""

import gc
import importlib
import re
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from importlib import resources
from itertools import islice
from pathlib import Path

from femom.case import Case, load_case
from femom.cli.summary import summary_of
from femom.errors import Breakdown, FemomWarning, InputError, suggestion
from femom.parallel import launcher_rank
from femom.problem import checks
from femom.text_table import as_table


def _print(text: object) -> None:
    if launcher_rank() == 0:
        signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # PETSc would report a closed pipe as a crash
        print(text, flush=True)


def _load_solver() -> None:
    """Importing Firedrake makes half a million objects and no garbage, so keep the collector off them."""
    if "femom.simulation" not in sys.modules:
        gc.disable()
        importlib.import_module("femom.simulation")
        gc.freeze()
        gc.enable()


def run(arguments: Namespace) -> None:
    case = load_case(arguments.case, arguments.set)
    case.end  # noqa: B018  (a case that lacks it is refused before the solver loads)
    folder = arguments.output or Path("results") / arguments.case.stem
    options = {"resume": arguments.resume, "overwrite": arguments.overwrite, "progress": not arguments.quiet}
    with nullcontext(lambda: None) if arguments.no_plot else summary_of(folder) as draw_summary:
        _load_solver()
        try:
            results = case.run(folder, **options)
        except Breakdown as error:
            from femom.results.results import load_results

            with suppress(InputError):  # the run may have stopped before it wrote anything
                if load_results(folder).record["message"] == str(error):
                    error.args = (f"{error} The results up to then are in {folder}.",)
                    draw_summary()
            raise
        draw_summary()
    _print(f"reached t = {results.record['time']:.6g} in {results.record['steps']} steps; the results are in {folder}")


def response(arguments: Namespace) -> None:
    case, folder = load_case(arguments.case, arguments.set), arguments.output or Path("results") / arguments.case.stem
    found = case.response(folder, resume=arguments.resume, overwrite=arguments.overwrite, progress=not arguments.quiet)
    if not arguments.no_plot:
        found.plot()
    count, solved = len(found["omega"]), int((found["error_estimate"] == 0).sum())
    reduced = f", {count - solved} of them by a reduced model to {found['error_estimate'].max():.1g}" * (solved < count)
    _print(f"solved at {count} frequenc{'y' if count == 1 else 'ies'}{reduced}; the results are in {folder}")


def modes(arguments: Namespace) -> None:
    case, folder = load_case(arguments.case, arguments.set), arguments.output or Path("results") / arguments.case.stem
    found, names = case.modes(folder, overwrite=arguments.overwrite), ("omega", "frequency", "growth_rate", "Q")
    if not arguments.no_plot:
        found.plot()
    _print("".join(f"{name:>16}" for name in names))
    for k in range(len(found["omega"])):
        labels = "".join(f"  {label}" for label in ("spurious", "local") if found[label][k])
        _print("".join(f"{found[name][k]:16.8g}" for name in names) + labels)
    _print(f"the results are in {folder}")


def scan(arguments: Namespace) -> None:
    from femom.case.scanning import scan
    from femom.case.variations import read_assignments
    from femom.results.scan import TABLE
    from femom.results.scan_status import BROKE_DOWN, FAILED

    folder = arguments.output or Path("results") / f"{arguments.case.stem}-scan"
    options = {key: getattr(arguments, key) for key in ("study", "ranks_per_case", "resume", "overwrite")}
    vary = read_assignments(arguments.vary)
    found = scan(arguments.case, vary, folder, overrides=arguments.set, progress=not arguments.quiet, **options)
    if not arguments.no_plot and any(case["last"] for case in found.record["cases"]):
        found.plot()
    failed, broken = (int((found["status"] == status).sum()) for status in (FAILED, BROKE_DOWN))
    summary = f"{len(found) - failed - broken} of {len(found)} cases finished; the table is {folder / TABLE}"
    if failed or broken:
        summary = f"only {summary}. The warnings above say why."
        raise InputError(summary) if failed else Breakdown(summary, "unresolved")  # the exit status of such a run
    _print(summary)


def _described(case: Case, picture: Path | None) -> str:
    end = None if case._linear and case._end is None else case.end
    _load_solver()
    simulation = case.simulation()
    from femom.diagnostics.description import describe_problem
    from femom.mesh import draw_boundaries

    if end is None:  # it is only for a response or modes
        context = simulation._study.context
        count = sum(unknown.count for component in context.components for unknown in component.unknowns)
        table = as_table(describe_problem(context, context.domain.total(count)))
    else:
        table = simulation.describe(end)
        simulation._study.check_case(end, case._output)
    return table + ("\n" + as_table([("picture", str(draw_boundaries(simulation.mesh, picture)))]) if picture else "")


def check(arguments: Namespace) -> None:
    """Warnings are held back, so that what needs attention comes last."""
    with warnings.catch_warnings(record=True) as caught:
        try:
            _print(_described(load_case(arguments.case, arguments.set), arguments.draw))
        finally:
            for message in (str(warning.message) for warning in caught if warning.category is FemomWarning):
                sentences = re.sub(r"(?<=\.) (?=[A-Z])", "\n", message)
                print(as_table([("warning", sentences)]), file=sys.stderr, flush=True)


def _pictures(arguments: Namespace) -> Iterator[Path]:
    """Draw what a folder holds, one picture at a time: a scan, a response and modes, and a run."""
    from femom.results import scan as scans
    from femom.results.plots import kinds_for
    from femom.results.results import load_results
    from femom.results.run_data import RECORD
    from femom.results.spectrum import load_spectrum, tables_in

    folder, output = arguments.folder, arguments.output
    view = {key: getattr(arguments, key) for key in ("names", "index", "plane")}
    has_scan, has_run = (folder / scans.RECORD).exists(), (folder / RECORD).exists()
    tables = [] if arguments.kind or (has_run and output) else tables_in(folder)
    if has_scan:
        yield scans.load_scan(folder).plot(output, names=arguments.names)
    for table in tables:
        yield load_spectrum(table).plot(output, **view)
    if has_run or not (has_scan or tables):  # with nothing to draw, loading says what is missing
        results = load_results(folder)
        chosen = arguments.kind or ("fields" if arguments.names else "summary" if output else None)
        for kind in [chosen.lower()] if chosen else kinds_for(results):
            yield results.plot(output, kind, **view)


def plot(arguments: Namespace) -> None:
    for picture in islice(_pictures(arguments), 1 if arguments.output else None):  # --output names one file
        _print(picture)


def converge(arguments: Namespace) -> None:
    case = load_case(arguments.case, arguments.set)
    flags = {"refine": arguments.refine, "levels": arguments.levels}
    options = case._converge | {key: value for key, value in flags.items() if value is not None}
    end, folder = case.end, arguments.output or Path("results") / f"{arguments.case.stem}-convergence"
    from femom.studies.convergence import converge

    _print(converge(case.simulation(), end, output=folder, overwrite=arguments.overwrite, **options))
    _print(f"the table and its plot are in {folder}")


def dispersion(arguments: Namespace) -> None:
    case = load_case(arguments.case, arguments.set)
    wavenumbers = [checks.number(text, "--k") for text in arguments.k]
    from femom.studies.dispersion import dispersion

    rows = dispersion(case.simulation(), wavenumbers, plot=arguments.plot)
    lines = [f"{k!r},{root.real!r},{root.imag!r}" for k, roots in zip(wavenumbers, rows.tolist()) for root in roots]
    _print("\n".join(["k,omega_real,omega_imag", *lines]))


def equations(arguments: Namespace) -> None:
    from femom.studies.equations import equations

    _print(equations(**{key: value for key, value in vars(arguments).items() if key != "command"}))


def example(arguments: Namespace) -> None:
    bundled = {
        file.name.removesuffix(".toml"): file.read_text(encoding="utf-8")
        for file in resources.files("femom").joinpath("examples").iterdir()
        if file.name.endswith(".toml")
    }
    if arguments.name is None:
        _print("\n".join(f"{name:12} {text.splitlines()[0].lstrip('# ')}" for name, text in sorted(bundled.items())))
        return
    if arguments.name not in bundled:
        raise InputError(f"there is no example '{arguments.name}'. {suggestion(arguments.name, sorted(bundled))}")
    path = Path(f"{arguments.name}.toml")
    if path.exists():
        raise InputError(f"{path} exists already. Move it away first.")
    path.write_text(bundled[arguments.name], encoding="utf-8")
    _print(f"wrote {path}; run it with `femom run {path}`")
