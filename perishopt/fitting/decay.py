"""The decay law that best explains what remains of batches."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from math import isnan

import numpy as np
import pandas as pd

from perishopt.fitting.laws import CURVES
from perishopt.fitting.survival import Fitted, Readings, compare, refine
from perishopt.instances.errors import InstanceError, brief, suggest
from perishopt.instances.files.text import check_output, replacing
from perishopt.instances.records.batches import Batch, Batches, read_batches
from perishopt.instances.tables import Spelling, TableSource
from perishopt.instances.tables.cells import words
from perishopt.instances.tables.problems import in_words

FEWEST_READINGS, FEW_BATCHES = 4, 3
_OTHER_UNITS = {"h", "hours", "hrs", "stunden", "heures", "horas", "weeks", "week", "wochen", "months", "years"}


@dataclass(frozen=True, eq=False)
class DecayFit:
    """The best decay law for some batches. `perishopt.plotting.plot_decay` draws it.

    Attributes:
        decay: the `[decay]` table of an instance.
        intervals: the 95% interval of each of its numbers. An end that the data leave open is None.
        laws: a row for each law that was tried, best first, with its AICc and its own parameters.
        readings: the batch, age and remaining share of each reading.
        curves: the share that remains under each law, by age.
        columns: the header that was read for each role.
        unused: the other headers.
    """

    source: str
    law: str
    decay: dict[str, str | float]
    intervals: dict[str, tuple[float | None, float | None]]
    laws: pd.DataFrame
    readings: pd.DataFrame
    curves: pd.DataFrame
    columns: dict[str, str]
    unused: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, object]:
        laws = [{key: value for key, value in row.items() if pd.notna(value)} for row in self.laws.to_dict("records")]
        intervals = {key: list(ends) for key, ends in self.intervals.items()}
        found = {"law": self.law, "decay": self.decay, "intervals": intervals, "laws": laws}
        return {"source": self.source, "columns": self.columns, "unused": list(self.unused), **found}

    def to_toml(self) -> str:
        """The `[decay]` table, with the intervals as comments."""
        lines = ["[decay]", f'kind = "{self.decay["kind"]}"']
        for key, ends in self.intervals.items():
            low, high = ("open" if end is None else f"{end:.4g}" for end in ends)
            lines.append(f"{key} = {self.decay[key]:.6g}  # 95% interval: {low} to {high}")
        return "\n".join(lines) + "\n"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the `[decay]` table to a .toml file."""
        check_output(path, suffixes=(".toml",))
        with replacing(path) as scratch:
            scratch.write_text(self.to_toml(), encoding="utf-8")


def fit_decay(
    records: TableSource,
    *,
    batch: str | None = None,
    age: str | None = None,
    date: str | None = None,
    remaining: str | None = None,
    initial: str | None = None,
    item: str | None = None,
    only: str | None = None,
    missing: str | float | Sequence[str | float] = (),
    law: str | None = None,
    dates: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> DecayFit:
    """The decay law with the least AICc, for batches from which nothing was sold.

    Args:
        records: a CSV, TSV or xlsx file, or a DataFrame, with a row for each reading or a column a batch.
        batch, age, date, remaining, initial, item: the headers of these columns, where the file leaves them open.
            `initial` is a batch's size at age 0.
        only: the item to fit, if the file has several.
        missing: a value or several, such as 999, that stand for no reading. "none" says that every value is real.
        law: the law to take whatever its score: constant, weibull, log_gamma, constant_onset or weibull_location.
        dates: "day-first", "month-first" or "year-first", where the dates leave it open.
        decimal, encoding, sheet: as for an item table.
    """
    if law is not None and law not in CURVES:
        raise InstanceError(f"law: {brief(law)} is not fitted. {suggest(str(law), CURVES)}")
    if age is not None and date is not None:
        raise InstanceError("age and date: give one of the two.")
    named = {"batch": batch, "age": age, "date": date, "remaining": remaining, "initial": initial, "item": item}
    marks = missing if isinstance(missing, list | tuple) else [missing]
    read = read_batches(records, named, only, Spelling(dates, decimal, encoding, sheet), marks)
    source, batches = read.problems.source, _usable(read)
    readings = Readings(batches)
    if readings.shares.mean() >= 1:
        raise InstanceError(f"{source}: shows no decay. Leave out [decay], or check that --remaining is what remains.")
    if not readings.shares.any():
        raise InstanceError(f"{source}: nothing remains at any later reading. Add readings at younger ages.")
    curves = {name: curve for name, curve in CURVES.items() if readings.supports(curve)}
    if law is not None and law not in curves:
        raise InstanceError(f"{source}: has too little data for the law {law}. Add readings at other ages.")
    fits, noise = compare(readings, curves)
    scores = dict(sorted(((name, readings.aicc(fit, noise)) for name, fit in fits.items()), key=lambda pair: pair[1]))
    chosen = law or next(iter(scores))
    fits[chosen], estimates = refine(readings, fits[chosen])
    ages = np.linspace(0, readings.ages.max(), 201)
    result = DecayFit(
        source,
        chosen,
        _table(fits[chosen]),
        {key: (_end(estimate.low), _end(estimate.high)) for key, estimate in estimates.items()},
        pd.DataFrame(
            {"law": name, "aicc": score, "delta_aicc": score - min(scores.values())} | _table(fits[name])
            for name, score in scores.items()
        ),
        _shares(batches, fits[chosen]),
        pd.DataFrame({name: np.exp(-curves[name].cumulative(fits[name].point, ages)) for name in scores}, ages),
        read.columns,
        tuple(read.unused),
    )
    _warn_of_doubts(result, read, len(batches))
    return result


def _end(value: float) -> float | None:
    return None if isnan(value) else value


def _table(fit: Fitted) -> dict[str, str | float]:
    return {"kind": fit.curve.kind, **dict(zip(fit.curve.keys, fit.curve.values(fit.point), strict=True))}


def _usable(read: Batches) -> list[Batch]:
    batches = [batch for batch in read.batches if batch.size > 0 and len(batch.ages)]
    if (count := sum(len(batch.ages) for batch in batches)) < FEWEST_READINGS:
        raise InstanceError(
            f"{read.problems.source}: has too little data. A law needs {FEWEST_READINGS} readings after the first "
            f"of their batches, and this has {count}. Add readings, or give each batch's size with --initial."
        )
    if idle := [batch.name for batch in read.batches if not (batch.size > 0 and len(batch.ages))]:
        read.problems.warn(f"left out, since they start empty or were read at one age only: {in_words(idle, 5)}.")
    return batches


def _shares(batches: list[Batch], fit: Fitted) -> pd.DataFrame:
    """A batch that was first read later than age 0 starts on the fitted curve."""
    rows = []
    for batch in batches:
        first = float(np.exp(-fit.curve.cumulative(fit.point, np.array([batch.start]))[0]))
        readings = zip([batch.start, *batch.ages], [batch.size, *batch.remaining], strict=True)
        rows += [(batch.name, age, first * left / batch.size) for age, left in readings]
    return pd.DataFrame(rows, columns=["batch", "age", "share"])


def _warn_of_doubts(result: DecayFit, read: Batches, batches: int) -> None:
    warn = read.problems.warn
    if batches < FEW_BATCHES:
        warn(f"fewer than {FEW_BATCHES} batches say little of how batches differ, so the intervals may be too narrow.")
    if len(result.laws) == 1:
        warn("there are too few readings or ages to try any law but a constant rate.")
    if open_keys := [key for key, ends in result.intervals.items() if None in ends]:
        warn(f"the readings do not pin down {' and '.join(open_keys)}. Add batches or ages, or choose a simpler --law.")
    if _OTHER_UNITS & set(words(label := read.columns.get("age", ""))):
        warn(f"the law's time is that of column {brief(label)}. An instance must use one unit of time throughout.")
