"""The folder of published closes, to which revisions are added and in which nothing changes."""

import hashlib
import json
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import date, datetime
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import polars as pl
from filelock import FileLock, Timeout
from pydantic import ValidationError

from runoff.data_contracts.errors import InputError
from runoff.data_contracts.grid import MONTH
from runoff.data_contracts.inflation import Inflation
from runoff.data_contracts.ledger import Snapshot
from runoff.data_contracts.strict import Strict
from runoff.models.catalogue import Recipe
from runoff.models.committee.options import Committee
from runoff.models.forecast import Simulation
from runoff.models.model import FittedModel
from runoff.models.treaty import Treaty
from runoff.tasks.platform.progress import say

FORMAT = 1
RECORD, INPUTS = "record.json", "inputs"
LONGEST_WAIT_SECONDS = 6 * 3600
_TABLES = ("claims", "covariates", "transactions", "policies")


class Basis(Strict):
    """All that a close depends on besides its data. `version` is the champion's, if any.

    `stated` lists the keys that the recipe gave. `auto` is free to choose the others.
    """

    recipe: Recipe
    stated: tuple[str, ...]
    version: int | None
    paths: int
    seed: int
    treaty: Treaty | None
    committee: Committee

    @property
    def as_stated(self) -> Recipe:
        """The recipe to fit, also once it has been stored and read."""
        return Recipe.model_construct(set(self.stated), **dict(self.recipe))

    def simulation(self, threads: int | None = None) -> Simulation:
        """How to simulate."""
        return Simulation(self.paths, self.seed, threads=threads, treaty=self.treaty)


class Record(Strict):
    """The content of `record.json`. `files` holds the SHA-256 of every other file."""

    format: Literal[1] = 1
    name: str
    as_of: date
    revision: int
    provisional: bool
    published: datetime
    previous: str | None
    basis: Basis
    data_hash: str
    code_version: str
    libraries: tuple[str, ...]
    mlflow_run_id: str | None
    files: dict[str, str]


class _SnapshotFacts(Strict):
    """What a stored snapshot holds besides its tables."""

    as_of: date
    complete_from: date | None
    fiscal_year_start: int
    evaluation_dates: tuple[date, ...]
    inflation: Inflation
    events: tuple[str, ...]


@dataclass(frozen=True)
class Revision:
    """One close of one month, in `root/2020-12-31/r1`."""

    root: Path
    as_of: date
    number: int

    @classmethod
    def named(cls, root: Path, label: str) -> "Revision | None":
        """The revision with a label such as "2020-12-31/r1"."""
        if match := re.fullmatch(r"(\d{4}-\d\d-\d\d)/r([1-9]\d*)", label):
            with suppress(ValueError):
                return cls(root, date.fromisoformat(match[1]), int(match[2]))
        return None

    @property
    def label(self) -> str:
        """Its place under the root."""
        return f"{self.as_of}/r{self.number}"

    @property
    def folder(self) -> Path:
        """Its folder, which exists once it is published."""
        return self.root / self.label

    @cached_property
    def record(self) -> Record:
        """What it was made from."""
        path = self.folder / RECORD
        try:
            stored = json.loads(path.read_bytes())
            if stored["format"] != FORMAT:
                raise InputError(
                    f"{path} is in format {stored['format']}, and this release reads format "
                    f"{FORMAT}. Upgrade runoff."
                )
            return Record.model_validate(stored)
        except (FileNotFoundError, KeyError, TypeError, json.JSONDecodeError, ValidationError):
            raise InputError(f"{path} is missing or damaged. Restore it from a backup.") from None

    def file(self, name: str) -> Path:
        """One of its files, checked against the record."""
        path = self.folder / name
        if not path.is_file() or _sha256(path) != self.record.files.get(name):
            raise InputError(
                f"{path} is missing, or was changed after it was published. Restore it from a "
                "backup."
            )
        return path

    def figures(self) -> dict[str, Any]:
        """The content of its `pack.json`."""
        return dict(json.loads(self.file("pack.json").read_bytes()))

    def model(self) -> FittedModel:
        """The model that it fitted."""
        return FittedModel.from_json(self.file("model.json").read_text(encoding="utf-8"))

    def table(self, name: str) -> pl.DataFrame:
        """One of the tables that are kept for later runs."""
        return pl.read_parquet(self.file(f"{INPUTS}/{name}.parquet"), glob=False)

    def snapshot(self) -> Snapshot:
        """The data that it saw."""
        facts = _SnapshotFacts.model_validate_json(self.file(f"{INPUTS}/facts.json").read_bytes())
        kept = {n: self.table(n) for n in _TABLES if f"{INPUTS}/{n}.parquet" in self.record.files}
        events = {name: self.table(f"events-{k}") for k, name in enumerate(facts.events)}
        parts: dict[str, Any] = {"covariates": pl.DataFrame(), "policies": None, **kept}
        parts.update(facts, events=events)
        return Snapshot(**parts)


def write_inputs(snapshot: Snapshot, reserves: pl.DataFrame, folder: Path) -> None:
    """Keep the snapshot and each claim's reserve, for next month's run and for reproduction."""
    (folder / INPUTS).mkdir()
    tables = {name: getattr(snapshot, name) for name in _TABLES} | {"reserves": reserves}
    tables |= {f"events-{k}": table for k, table in enumerate(snapshot.events.values())}
    for name, table in tables.items():
        if table is not None and table.width:
            table.write_parquet(folder / INPUTS / f"{name}.parquet")
    facts = {name: getattr(snapshot, name) for name in _SnapshotFacts.model_fields}
    stored = _SnapshotFacts(**(facts | {"events": tuple(snapshot.events)}))
    (folder / INPUTS / "facts.json").write_text(stored.model_dump_json(), encoding="utf-8")


def file_hashes(folder: Path) -> dict[str, str]:
    """The SHA-256 of every file below this folder."""
    paths = sorted(path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): _sha256(path) for path in paths}


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def published(root: Path) -> list[Revision]:
    """Every revision, by date and then by number."""
    found = (Revision.named(root, f"{each.parent.name}/{each.name}") for each in root.glob("*/r*"))
    return sorted(filter(None, found), key=lambda each: (each.as_of, each.number))


def latest_before(root: Path, day: date) -> Revision | None:
    """The last revision of the last month that was closed before this day."""
    return next((each for each in reversed(published(root)) if each.as_of < day), None)


def next_revision(root: Path, as_of: date) -> Revision:
    """The revision that a run at this date would publish."""
    numbers = [each.number for each in published(root) if each.as_of == as_of]
    return Revision(root, as_of, max(numbers, default=0) + 1)


def months_due(root: Path, last: date) -> list[date]:
    """The month-ends up to `last` that follow the close before it, and have none of their own."""
    before = latest_before(root, last)
    months = [last]
    while before and (earlier := MONTH.shift(months[0], -1)) > before.as_of:
        months.insert(0, earlier)
    return [month for month in months if next_revision(root, month).number == 1]


@contextmanager
def locked(root: Path) -> Iterator[None]:
    """Let one run in at a time, since each month builds on the last. Death frees the lock."""
    lock = FileLock(root / ".lock")
    try:
        root.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire(timeout=0)
        except Timeout:
            say(f"Waiting for another run in {root}...")
            lock.acquire(timeout=LONGEST_WAIT_SECONDS)
    except Timeout:
        raise InputError(f"Another run has held {root} for hours. Stop it, and rerun.") from None
    except OSError as error:
        raise InputError(
            f"{root} cannot be written: {error.strerror}. Set folder under [monthly]."
        ) from error
    try:
        for abandoned in root.glob(".*.draft"):
            shutil.rmtree(abandoned, ignore_errors=True)
        yield
    finally:
        lock.release()


@contextmanager
def drafting(revision: Revision) -> Iterator[Path]:
    """Give a hidden folder that becomes the revision, in one step, if the block succeeds."""
    draft = revision.root / f".{uuid.uuid4().hex[:8]}.draft"
    try:
        (draft / revision.label).mkdir(parents=True)
        yield draft / revision.label
        for path in draft.rglob("*"):
            if path.is_file():
                with path.open("r+b") as file:
                    os.fsync(file.fileno())
        # A month's first revision brings its folder along. Neither rename can replace a full one.
        new = revision.label if revision.folder.parent.exists() else str(revision.as_of)
        (draft / new).rename(revision.root / new)
    except OSError as error:
        raise InputError(
            f"{revision.folder} could not be written: {error.strerror or error}. Free some space, "
            "and rerun."
        ) from error
    finally:
        shutil.rmtree(draft, ignore_errors=True)
