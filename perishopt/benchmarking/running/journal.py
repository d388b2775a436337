"""The folder of a benchmark: rows are added as they finish, and read back to resume."""

import contextlib
import csv
import json
import math
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any, get_args

import pandas as pd

from perishopt.benchmarking.names import name_at_start, plain_name
from perishopt.benchmarking.running.configuration import Identity
from perishopt.benchmarking.running.runs import STATUSES, Run
from perishopt.instances.errors import InstanceError, brief
from perishopt.instances.files.text import check_output, make_folder, read_bytes, replacing
from perishopt.instances.tables.writing import csv_text, unguarded
from perishopt.solvers.strategies import STRATEGIES

Settings = Mapping[str, Mapping[str, object]]  # the groups of settings.json
RUNS, SETTINGS, SUMMARY, REPORT, LOGS = "runs.csv", "settings.json", "summary.csv", "report.html", "logs"
REPLACED = "replaced-runs.csv"
PROFILES = {"seconds": "profile.png", "evaluations": "profile-evaluations.png"}
_OUTPUTS = (SUMMARY, *PROFILES.values(), REPORT)
FILES = (RUNS, SETTINGS, REPLACED, *_OUTPUTS)
_COLUMNS = [column.name for column in fields(Run)]
_HEADER = ",".join(_COLUMNS)
_FIRST_HEADER = ",".join(_COLUMNS[: _COLUMNS.index("message") + 1])  # of the first release
_GROUPS = ("settings", "environment", "solvers", "problems")
# The first release had none of these. `starts` marks the problems of whose runs none began at a solution.
_LATER_GROUPS = ("options", "sha256", "starts")
_LARGEST = 2**29
_WAY_OUT = "Choose another folder with --out, or discard these runs with --fresh."


class Journal:
    """The record of finished runs in a folder. It resumes only if the `settings` given both times are equal.

    The runs of a solver that has changed are moved to another file, so that they are made again.
    """

    def __init__(self, folder: Path, settings: Settings, solvers: Mapping[str, Identity], fresh: bool = False) -> None:
        self.folder = folder
        self.runs: dict[tuple[str, str, int], Run] = {}
        self._replaced: Counter[str] = Counter()  # by the reason
        self._settings: dict[str, dict[str, object]] = {group: {} for group in (*_GROUPS, *_LATER_GROUPS)}
        self._lock: int | None = None
        make_folder(folder, "--out")
        try:
            self._take_lock()
            _check_ownership(folder)
            self._open(settings, solvers, fresh)
        except BaseException:
            self.close()
            raise

    def _take_lock(self) -> None:
        with contextlib.suppress(ImportError):
            import fcntl

            try:
                self._lock = os.open(self.folder, os.O_RDONLY)
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InstanceError(f"{self.folder}: another benchmark is writing there. Use another --out.") from None
            except OSError:
                pass  # a file system without locks

    def _open(self, settings: Settings, solvers: Mapping[str, Identity], fresh: bool) -> None:
        path = self.folder / RUNS
        content = read_bytes(path, _LARGEST) if path.exists() and not fresh else b""
        whole = content[: content.rfind(b"\n") + 1]  # a row without its line end was cut short
        self.runs = {run.key: run for run in parse_runs(whole, path)}
        if self.runs:
            self._settings |= _resumable(self.folder, settings)
        for name in _OUTPUTS:  # they would describe other rows
            (self.folder / name).unlink(missing_ok=True)
        # Rows go before the settings change, so that an interruption never leaves them under another solver's record.
        for name, identity in solvers.items():
            if change := _change(self._settings, name, identity):
                self.replace([run for run in self.runs.values() if run.solver == name], change)
            record = {"solvers": identity.version, "options": dict(identity.options), "sha256": identity.sha256}
            for group, value in record.items():
                self._settings[group][name] = value
        self._write_runs()
        for group, values in settings.items():
            self._settings[group] |= values
        without_runs = settings["problems"].keys() - {run.problem for run in self._of_solvers()}
        self._settings["starts"] |= {name: "checked" for name in settings["problems"] if name in without_runs}
        self._write_settings()

    def _of_solvers(self) -> list[Run]:
        """The runs that began at one of our starts. A strategy's runs are named `strategy/solver`."""
        prefixes = tuple(f"{strategy}/" for strategy in STRATEGIES)
        return [run for run in self.runs.values() if not run.solver.startswith(prefixes)]

    def unchecked_starts(self, problem: str) -> list[int]:
        """The starts of a problem's runs, if a release made them that let a solver start at a solution."""
        if problem in self._settings["starts"]:
            return []
        return sorted({run.start for run in self._of_solvers() if run.problem == problem})

    def settle_starts(self, problem: str, moved: Sequence[int]) -> None:
        outdated = [run for run in self._of_solvers() if run.problem == problem and run.start in moved]
        self.replace(outdated, "their start was a solution")
        self._settings["starts"][problem] = "checked"
        self._write_settings()

    def add(self, run: Run) -> None:
        self.runs[run.key] = run
        self._append(RUNS, [run])

    def replace(self, runs: Sequence[Run], reason: str) -> None:
        """Move runs to the file of those that no longer count."""
        if runs:
            self._append(REPLACED, runs)
            for run in runs:
                del self.runs[run.key]
            self._write_runs()
            self._replaced[reason] += len(runs)

    def replacements(self) -> list[str]:
        """A sentence for each reason for which runs were replaced."""
        return [
            f"{count} run{'s' * (count > 1)} moved to {REPLACED}, because {reason}."
            for reason, count in self._replaced.items()
        ]

    def log_of(self, problem: str, solver: str, start: int) -> Path:
        return self.folder / LOGS / plain_name(solver) / f"{name_at_start(problem, start)}.log"

    def new_log(self, key: tuple[str, str, int], wanted: bool) -> Path | None:
        """The path for the log of a run that is about to be made. An earlier log would describe another run."""
        path = self.log_of(*key)
        if wanted:
            make_folder(path.parent, "--out")
        if path.is_file():
            path.unlink()
        return path if wanted else None

    def _append(self, name: str, runs: Sequence[Run]) -> None:
        try:
            with (self.folder / name).open("ab") as file:
                file.write((_rows(runs) if file.tell() else f"{_HEADER}\n{_rows(runs)}").encode())
        except OSError as error:
            raise InstanceError(
                f"{self.folder / name}: cannot be written ({error.strerror}). Mend that, and run again to resume."
            ) from None

    def _write_runs(self) -> None:
        with replacing(self.folder / RUNS) as scratch:
            scratch.write_bytes(f"{_HEADER}\n{_rows(self.runs.values())}".encode())

    def _write_settings(self) -> None:
        with replacing(self.folder / SETTINGS) as scratch:
            scratch.write_text(json.dumps(self._settings, indent=2) + "\n", "utf-8")

    def close(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None


def _rows(runs: Iterable[Run]) -> str:
    return csv_text(pd.DataFrame(map(asdict, runs), columns=_COLUMNS, dtype=object)).partition("\n")[2]


def _change(saved: Settings, name: str, identity: Identity) -> str | None:
    """How a solver differs from the one of that name whose runs are stored, if it does."""
    if saved["solvers"].get(name, identity.version) != identity.version:
        return f"{name} has another version"
    if saved["sha256"].get(name) != identity.sha256:
        return f"{name} is another file" if name in saved["sha256"] else f"no hash of {name} was recorded"
    # The first release recorded no options, and gave each solver our defaults.
    differ = saved["options"][name] != identity.options if name in saved["options"] else identity.has_own_options
    return f"{name} has other options" if differ else None


def _check_ownership(folder: Path) -> None:
    """Refuse a folder in which a benchmark would overwrite somebody's files."""
    for name in FILES:
        check_output(folder / name)
    present = [name for name in FILES if (folder / name).exists()]
    if present and _read_settings(folder) is None and not _has_our_header(folder / RUNS):
        raise InstanceError(f"{folder / present[0]}: is not from a benchmark, and would be lost. Choose another --out.")


def _has_our_header(path: Path) -> bool:
    return path.exists() and read_bytes(path, _LARGEST).startswith(_FIRST_HEADER.encode())


def _read_settings(folder: Path) -> dict[str, dict[str, object]] | None:
    try:
        saved = json.loads(read_bytes(folder / SETTINGS, _LARGEST))
    except (ValueError, RecursionError):
        return None
    if not isinstance(saved, dict):
        return None
    saved = {**saved, **{group: saved.get(group, {}) for group in _LATER_GROUPS}}
    return saved if all(isinstance(saved.get(group), dict) for group in (*_GROUPS, *_LATER_GROUPS)) else None


def _resumable(folder: Path, settings: Settings) -> dict[str, dict[str, object]]:
    """The stored settings, unless they contradict the new ones."""
    if (saved := _read_settings(folder)) is None:
        raise InstanceError(f"{folder / SETTINGS}: is missing or damaged, so the runs cannot be resumed. {_WAY_OUT}")
    for group, values in settings.items():
        for name, value in values.items():
            if (old := saved[group].get(name, value)) != value:
                change = f"other data for {name}" if group == "problems" else f"{name} {brief(old)}, not {brief(value)}"
                raise InstanceError(f"{folder}: holds runs made with {change}. {_WAY_OUT}")
    return saved


def parse_runs(content: bytes, source: str | os.PathLike[str]) -> list[Run]:
    lines = content.decode("utf-8-sig", "replace").splitlines()
    if lines and lines[0] not in (_HEADER, _FIRST_HEADER):
        raise InstanceError(f"{source}: does not have the columns of a benchmark. {_WAY_OUT}")
    runs = []
    for number, line in enumerate(lines[1:], start=2):
        try:
            runs += [_parse_run(line, lines[0].count(",") + 1)] if line.strip() else []
        except (ValueError, csv.Error):
            raise InstanceError(f"{source}: line {number} is damaged. Delete it, and that run is repeated.") from None
    return runs


def _parse_run(line: str, columns: int) -> Run:
    row: dict[str, Any] = {}
    for column, cell in zip(fields(Run)[:columns], next(csv.reader([line])), strict=True):
        kind, *optional = get_args(column.type) or (column.type,)
        row[column.name] = None if optional and not cell else kind(unguarded(cell))
    run = Run(**row)
    timed = run.solve_seconds is not None and 0 <= run.solve_seconds < math.inf
    if run.status not in STATUSES or not (timed or run.status in ("timeout", "crashed")):
        raise ValueError(line)
    return run
