"""A scan's output folder.

Each case records its outcome in its own folder, so groups of ranks need not wait for one another, and a kill loses no
case that has ended. The first rank gathers those outcomes into the scan's record and table.
"""

import json
import math
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from femom.errors import InputError
from femom.results.files import replace_file
from femom.results.folder import remove_run
from femom.results.rows import as_csv
from femom.results.scan import PICTURE, RECORD, SCAN_FORMAT, TABLE, Scan, case_folder, load_case_results, read_record
from femom.results.scan_status import BROKE_DOWN, FAILED, FINISHED, INTERRUPTED, RUNNING, WAITING
from femom.results.spectrum import KINDS, own_files

OUTCOME = "outcome.json"
Outcome = dict[str, Any]  # the status, message and warnings of a case, and the last values of its columns with units


def _write_json(path: Path, content: Mapping[str, Any]) -> None:
    replace_file(path, json.dumps(content, indent=1, ensure_ascii=False) + "\n", durable=True)


def _identity(values: Any) -> Any:
    """Return a key that is equal for equal values, such as 2 and 2.0."""
    return json.dumps(json.loads(json.dumps(values), parse_int=float), sort_keys=True)


class ScanFolder:
    """Its methods do not communicate. `record` is set by `begin`, or copied from the rank that has called that."""

    record: dict[str, Any]

    def __init__(self, path: Path) -> None:
        self.path = path

    def path_of(self, number: int) -> Path:
        return case_folder(self.path, number)

    def values(self, number: int) -> list[Any]:
        return list(self.record["cases"][number]["values"])

    def unsolved(self) -> list[int]:
        return [k for k, case in enumerate(self.record["cases"]) if case["status"] in (WAITING, INTERRUPTED)]

    def _case_folders(self) -> list[Path]:
        return [path for path in self.path.glob("case_" + "[0-9]" * 4) if path.is_dir()]

    def _clear_case(self, folder: Path) -> None:
        """Remove what femom has written there, and then the folders that are empty."""
        for file in [folder / OUTCOME, *(file for kind in KINDS for file in own_files(folder, kind))]:
            file.unlink(missing_ok=True)
        remove_run(folder)
        for place in [*folder.glob("*"), folder]:
            with suppress(OSError):
                place.rmdir()

    def begin(
        self, study: str, document: Any, keys: list[str], combinations: list[list[Any]], resume: bool, overwrite: bool
    ) -> dict[str, Any]:
        """Take over the folder's scan or replace it, add the cases that it lacks, and return the record."""
        plan = {"study": study, "keys": keys, "case_file": document}
        earlier = [self.path / name for name in (RECORD, TABLE) if (self.path / name).exists()] + self._case_folders()
        if earlier and resume:
            self._take_over(plan)
        elif earlier and not overwrite:
            raise InputError(
                f"{self.path} already holds a scan ({earlier[0].name}). Choose another folder, go on with --resume, or "
                "replace it with --overwrite."
            )
        else:
            for name in (RECORD, TABLE, PICTURE):
                (self.path / name).unlink(missing_ok=True)
            for folder in self._case_folders():
                self._clear_case(folder)
            self.record = {"format": SCAN_FORMAT, **plan, "units": {}, "cases": []}
        cases = {_identity(case["values"]): case for case in self.record["cases"]}
        for values in combinations:
            cases.setdefault(_identity(values), {"values": values, "status": WAITING})
        self.record["cases"] = list(cases.values())
        return self.write({}, RUNNING).record

    def _take_over(self, plan: Mapping[str, Any]) -> None:
        self.record = read_record(self.path)
        words = {"study": "another study", "keys": "other varied keys", "case_file": "another case file or --set"}
        for key in (key for key in plan if _identity(plan[key]) != _identity(self.record[key])):
            raise InputError(
                f"the scan in {self.path} was made with {words[key]}. Resume with those that wrote it, which "
                f"{RECORD} lists, or start anew in another folder."
            )
        self._gather({})
        for number, case in enumerate(self.record["cases"]):
            if case["status"] == FAILED:  # its cause, such as a missing file, may be gone
                self._clear_case(self.path_of(number))
                self.record["cases"][number] = {"values": case["values"], "status": WAITING}
            elif case["status"] == INTERRUPTED:
                (self.path_of(number) / OUTCOME).unlink(missing_ok=True)

    def can_resume(self, number: int) -> bool:
        with suppress(InputError):
            return load_case_results(self.path_of(number), self.record["study"]).record["status"] != BROKE_DOWN
        return False

    def finish_case(self, number: int, status: str, message: str, warnings: list[str]) -> Outcome:
        outcome: Outcome = {"status": status, "message": message, "warnings": warnings, "last": {}, "units": {}}
        if status in (FINISHED, BROKE_DOWN):
            with suppress(InputError):  # it may have stopped before it wrote anything
                results = load_case_results(self.path_of(number), self.record["study"])
                last = {name: float(values[-1]) for name, values in results._columns().items() if len(values)}
                outcome["last"] = {name: value if math.isfinite(value) else str(value) for name, value in last.items()}
                outcome["units"] = results.units
        self.path_of(number).mkdir(exist_ok=True)
        _write_json(self.path_of(number) / OUTCOME, outcome)
        return outcome

    def _gather(self, known: Mapping[int, Outcome]) -> None:
        for number in self.unsolved():
            file = self.path_of(number) / OUTCOME
            outcome = dict(known.get(number) or (json.loads(file.read_text(encoding="utf-8")) if file.exists() else {}))
            self.record["units"] |= outcome.pop("units", {})
            self.record["cases"][number] |= outcome

    def write(self, known: Mapping[int, Outcome], status: str) -> Scan:
        """Write the record and the table, with these outcomes and any others that are in the cases' folders."""
        self._gather(known)
        self.record["status"] = status
        _write_json(self.path / RECORD, self.record)
        scan = Scan(self.record, self.path)
        rows = zip(*(values.tolist() for values in scan.columns.values()))
        replace_file(self.path / TABLE, as_csv([scan.columns, *rows]))
        return scan
