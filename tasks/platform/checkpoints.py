"""Finished pieces of a long run, kept under the hash of everything that they depend on."""

import hashlib
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TypeVar

import polars as pl
from pydantic import BaseModel, ValidationError

from runoff.data_contracts.errors import InputError
from runoff.data_contracts.ledger import Ledger
from runoff.tasks.platform.files import home, write_whole
from runoff.tasks.platform.version import code_version, library_versions

Stored = TypeVar("Stored", bound=BaseModel)


def ledger_hash(ledger: Ledger) -> str:
    """SHA-256 of the whole ledger: its future, and every version of each claim."""
    digest = hashlib.sha256()
    parts = [getattr(ledger, field.name) for field in fields(ledger) if field.name != "events"]
    for value in (*parts, *ledger.events, *ledger.events.values()):
        if not isinstance(value, pl.DataFrame):
            digest.update(repr(value).encode())
        elif value.width:
            digest.update(repr(value.schema).encode())
            for part in value.iter_slices(500_000):
                digest.update(part.write_csv().encode())
    return digest.hexdigest()


@dataclass(frozen=True)
class Checkpoint:
    """The file of one result. Other data, settings, code or libraries give another file."""

    path: Path

    @classmethod
    def of(cls, *inputs: object) -> "Checkpoint":
        """The file for the result of these inputs, whose `repr` must say all about them."""
        key = hashlib.sha256(
            repr((code_version(), library_versions(), inputs)).encode()
        ).hexdigest()
        return cls(home() / "checkpoints" / key[:2] / f"{key[2:]}.json")

    def load(self, kind: type[Stored]) -> Stored | None:
        """The result, if it is there and whole."""
        try:
            return kind.model_validate_json(self.path.read_bytes())
        except (OSError, ValidationError):
            return None

    def save(self, result: BaseModel) -> None:
        """Keep the result."""
        try:
            write_whole(self.path, result.model_dump_json())
        except OSError as error:
            raise InputError(
                f"{self.path.parent} cannot be written: {error.strerror}. Free some space, or set "
                "RUNOFF_HOME to another folder."
            ) from error
