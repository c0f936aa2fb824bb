"""Mesh Gmsh scripts, without letting them run programs or write files."""

import re
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

from femom.encoding import decode
from femom.errors import InputError
from femom.mesh.readers.gmsh_process import run_gmsh

_COMMENT_OR_STRING = re.compile(r"""//[^\n]*|/\*.*?\*/|"[^"]*"|'[^']*'""", re.DOTALL)
_RUNS_PROGRAMS = re.compile(r"(?<![A-Za-z_])(System(?:Call)?|NonBlockingSystemCall|OnelabRun|ExternalProcess|Plugin)\b")
# Many scripts end by saving their mesh. That is not needed here, so it is dropped rather than refused.
_OUTPUT = re.compile(r"(?<![A-Za-z_.])(?:Save|Printf?|CreateDir|Exit|Solver|General\.\w*(?:File|Editor)\w*)\b[^;]*;")
_READS_FILE = re.compile(r'(?<![A-Za-z_.])(Include|Merge|MergeWithBoundingBox)\b\s*(?:"(\d+)"\s*;)?')
_READS_SHAPE = re.compile(r'(ShapeFromFile\s*\(\s*)"(\d+)"')
_CAD_SUFFIXES = (".step", ".stp", ".iges", ".igs", ".brep")
_MAX_INCLUDE_DEPTH = 20


def mesh_script(path: Path) -> bytes:
    """The MSH 4.1 file for a .geo script."""
    with TemporaryDirectory(prefix="femom-") as folder:
        script = Path(folder) / "script.geo"
        script.write_text(_safe_script(path, Path(folder), depth=0) + "\n", encoding="utf-8")
        return run_gmsh(script, path.name)


def _safe_script(path: Path, folder: Path, depth: int) -> str:
    """The script with its includes in place, its output dropped, and the files that it merges copied to `folder`."""
    if depth > _MAX_INCLUDE_DEPTH:
        raise InputError(f"'{path.name}' includes itself. Remove that Include.")
    strings: list[str] = []

    def line_ends(match: re.Match[str]) -> str:
        return " " + "\n" * match[0].count("\n")

    def hide(match: re.Match[str]) -> str:
        if match[0][0] == "/":
            return line_ends(match)
        # Without backslashes and quotes inside, Gmsh cannot see a string end elsewhere than this module does.
        strings.append(match[0][1:-1].replace("\\", "/").replace('"', "'"))
        return f'"{len(strings) - 1}"'

    def absolute(match: re.Match[str]) -> str:
        strings[int(match[2])] = str((path.parent / strings[int(match[2])]).resolve())
        return match[0]

    def reveal(code: str) -> str:
        return re.sub(r'"(\d+)"', lambda match: f'"{strings[int(match[1])]}"', code)

    code = _COMMENT_OR_STRING.sub(hide, decode(path.read_bytes()).replace("\r\n", "\n"))
    if re.search(r"""["']|/\*""", re.sub(r'"\d+"', "", code)):
        raise InputError(f"'{path.name}' has a string or comment that never ends. Close it.")
    if forbidden := _RUNS_PROGRAMS.search(code):
        raise InputError(
            f"'{path.name}' uses {forbidden[1]}, which can run programs or write files. Remove it, or, if you trust "
            "the script, mesh it with gmsh yourself and load the .msh file."
        )
    code = _READS_SHAPE.sub(absolute, _OUTPUT.sub(line_ends, code))
    pieces, position = [], 0
    for match in _READS_FILE.finditer(code):
        if match[2] is None:
            raise InputError(f"'{path.name}' computes the file name after {match[1]}. Write the name in quotes.")
        other = path.parent / strings[int(match[2])]
        if not other.is_file():
            raise InputError(f"'{path.name}' reads '{other}', which does not exist. Correct the name after {match[1]}.")
        is_script = match[1] == "Include" or other.suffix.lower() in (".geo", ".pos")
        pieces += [reveal(code[position : match.start()])]
        pieces += [_safe_script(other, folder, depth + 1) if is_script else _merge_copy(other, folder)]
        position = match.end()
    return " ".join([*pieces, reveal(code[position:])])


def _merge_copy(path: Path, folder: Path) -> str:
    # Gmsh runs a merged file of unknown kind as a script, and so too a .opt file beside it.
    suffix = path.suffix.lower()
    with path.open("rb") as stream:
        known = suffix in (*_CAD_SUFFIXES, ".stl") or (suffix == ".msh" and stream.read(11) == b"$MeshFormat")
    if not known:
        raise InputError(
            f"It merges '{path.name}', and only .geo, .pos, .msh, .stl, STEP, IGES and BREP files may be merged. "
            "Mesh the script with gmsh yourself and load the .msh file."
        )
    copy = folder / f"merged-{len(list(folder.iterdir()))}{suffix}"
    shutil.copyfile(path, copy)
    return f'Merge "{copy.name}";'
