"""The folder of a benchmark: rows are added as they finish, and read back to resume."""

import contextlib
import csv
import json
import math
import os
from collections.abc import Mapping
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any, get_args

import pandas as pd

from perishopt.benchmarking.running.runs import STATUSES, Run
from perishopt.instances.errors import InstanceError, brief
from perishopt.instances.files.text import check_output, read_bytes, replacing
from perishopt.instances.tables.writing import csv_text, unguarded

Settings = Mapping[str, Mapping[str, object]]  # the groups of settings.json
RUNS, SETTINGS, SUMMARY, PROFILE, REPORT = "runs.csv", "settings.json", "summary.csv", "profile.png", "report.html"
_HEADER = ",".join(column.name for column in fields(Run))
_LARGEST = 2**29
_WAY_OUT = "Choose another folder with --out, or discard these runs with --fresh."


class Journal:
    """The record of finished runs in a folder. It resumes only if the `settings` given both times are equal."""

    def __init__(self, folder: Path, settings: Settings, fresh: bool = False) -> None:
        self.folder = folder
        _claim(folder, settings)
        self._file = (folder / RUNS).open("ab", buffering=0)
        try:
            self._lock()
            self.runs = self._open(settings, fresh)
        except BaseException:
            self.close()
            raise

    def _lock(self) -> None:
        with contextlib.suppress(ImportError):
            import fcntl

            try:
                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InstanceError(f"{self.folder}: another benchmark is writing there. Use another --out.") from None
            except OSError:
                pass  # a file system without locks

    def _open(self, settings: Settings, fresh: bool) -> list[Run]:
        content = b"" if fresh else read_bytes(self.folder / RUNS, _LARGEST)
        whole = content[: content.rfind(b"\n") + 1]  # a row without its line end was cut short
        runs = parse_runs(whole, self.folder / RUNS)
        if runs:
            settings = _merged(_read_settings(self.folder), settings, self.folder)
        self._file.truncate(len(whole) if runs else 0)
        if not runs:
            self._write(_HEADER + "\n")
        _write_settings(self.folder, settings)
        for name in (SUMMARY, PROFILE, REPORT):  # they would describe other rows
            (self.folder / name).unlink(missing_ok=True)
        return runs

    def add(self, run: Run) -> None:
        self._write(csv_text(pd.DataFrame([asdict(run)], dtype=object)).partition("\n")[2])

    def _write(self, text: str) -> None:
        try:
            pending = text.encode()
            while pending:
                pending = pending[self._file.write(pending) :]
        except OSError as error:
            raise InstanceError(
                f"{self.folder / RUNS}: cannot be written ({error.strerror}). Mend that, and run again to resume."
            ) from None

    def close(self) -> None:
        self._file.close()


def _claim(folder: Path, settings: Settings) -> None:
    """Make the folder a benchmark's, unless that would overwrite somebody's files."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InstanceError(f"{folder}: cannot be used as a folder ({reason}). Choose another --out.") from None
    names = (RUNS, SETTINGS, SUMMARY, PROFILE, REPORT)
    for name in names:
        check_output(folder / name)
    present = [name for name in names if (folder / name).exists()]
    if not present:
        _write_settings(folder, settings)
    elif _read_settings(folder) is None and not _has_our_header(folder / RUNS):
        raise InstanceError(f"{folder / present[0]}: is not from a benchmark, and would be lost. Choose another --out.")


def _has_our_header(path: Path) -> bool:
    return path.exists() and read_bytes(path, _LARGEST).startswith(_HEADER.encode())


def _write_settings(folder: Path, settings: Settings) -> None:
    with replacing(folder / SETTINGS) as scratch:
        scratch.write_text(json.dumps(settings, indent=2) + "\n", "utf-8")


def _read_settings(folder: Path) -> Settings | None:
    try:
        saved = json.loads(read_bytes(folder / SETTINGS, _LARGEST))
    except (ValueError, RecursionError):
        return None
    groups = ("settings", "environment", "solvers", "problems")
    return saved if isinstance(saved, dict) and all(isinstance(saved.get(group), dict) for group in groups) else None


def _merged(saved: Settings | None, settings: Settings, folder: Path) -> Settings:
    if saved is None:
        raise InstanceError(f"{folder / SETTINGS}: is missing or damaged, so the runs cannot be resumed. {_WAY_OUT}")
    for group, values in settings.items():
        for name, value in values.items():
            if (old := saved[group].get(name, value)) != value:
                change = f"other data for {name}" if group == "problems" else f"{name} {brief(old)}, not {brief(value)}"
                raise InstanceError(f"{folder}: holds runs made with {change}. {_WAY_OUT}")
    return {group: {**saved[group], **values} for group, values in settings.items()}


def parse_runs(content: bytes, source: str | os.PathLike[str]) -> list[Run]:
    lines = content.decode("utf-8-sig", "replace").splitlines()
    if lines and lines[0] != _HEADER:
        raise InstanceError(f"{source}: does not have the columns of a benchmark. {_WAY_OUT}")
    runs = []
    for number, line in enumerate(lines[1:], start=2):
        try:
            runs += [_parse_run(line)] if line.strip() else []
        except (ValueError, csv.Error):
            raise InstanceError(f"{source}: line {number} is damaged. Delete it, and that run is repeated.") from None
    return runs


def _parse_run(line: str) -> Run:
    row: dict[str, Any] = {}
    for column, cell in zip(fields(Run), next(csv.reader([line])), strict=True):
        kind, *optional = get_args(column.type) or (column.type,)
        row[column.name] = None if optional and not cell else kind(unguarded(cell))
    run = Run(**row)
    timed = run.solve_seconds is not None and 0 <= run.solve_seconds < math.inf
    if run.status not in STATUSES or not (timed or run.status in ("timeout", "crashed")):
        raise ValueError(line)
    return run
