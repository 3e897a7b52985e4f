"""Where a table is kept, as the settings name it."""

import datetime
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, ValidationInfo, model_validator

from runoff.data_contracts.strict import Strict

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".csv.gz", ".tsv.gz", ".txt.gz")
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
SUFFIXES = (*TEXT_SUFFIXES, *WORKBOOK_SUFFIXES, ".parquet", ".duckdb")


def _beside_settings(path: Path, info: ValidationInfo) -> Path:
    folder = (info.context or {}).get("folder")
    return folder / path if folder else path


# A path that is relative to the settings file.
SettingsPath = Annotated[Path, AfterValidator(_beside_settings)]


class Source(Strict):
    """A file, and which part of it. `date` is the evaluation date of a file that holds none."""

    path: SettingsPath
    sheet: str | None = None
    table: str | None = None
    query: str | None = None
    date: datetime.date | None = None

    @model_validator(mode="after")
    def _one_part(self) -> Self:
        if sum(part is not None for part in (self.sheet, self.table, self.query)) > 1:
            raise ValueError("give only one of sheet, table and query")
        return self


def as_source(value: Any) -> Any:
    """Let a bare path stand for `{ path = ... }`."""
    return {"path": value} if isinstance(value, str | Path) else value
