"""Tables inside binary files: workbooks, Parquet and DuckDB."""

import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import polars as pl

from runoff.data_contracts import limits
from runoff.data_contracts.delimited import Cells
from runoff.data_contracts.errors import InputError, suggest
from runoff.data_contracts.headers import SEARCH_ROWS, header_position, matches, name_key


@contextmanager
def _refusing_damage(name: str, kind: str) -> Iterator[None]:
    """Native readers fail on damaged files in ways that no list of exceptions covers."""
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in Rust is not an Exception.
        reason = (str(error).strip().splitlines() or [type(error).__name__])[0][:200]
        raise InputError(
            f"{name} cannot be read as {kind} ({reason}). If it is damaged or has a password, "
            "export it again."
        ) from None


def read_parquet(path: Path) -> pl.DataFrame:
    """A Parquet file, with its own types."""
    import pyarrow.parquet as pq

    with _refusing_damage(path.name, "Parquet"), pq.ParquetFile(path) as file:
        facts = file.metadata
        limits.check_shape(path.name, facts.num_rows, facts.num_columns)
        size = sum(facts.row_group(group).total_byte_size for group in range(facts.num_row_groups))
        limits.check_decompressed(path.name, size, path.stat().st_size)
        return pl.DataFrame(file.read())


def _workbook(path: Path) -> Any:
    import fastexcel

    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            size = sum(part.file_size for part in archive.infolist())
        limits.check_decompressed(path.name, size, path.stat().st_size)
    return fastexcel.read_excel(path.read_bytes())


def sheet_names(path: Path) -> list[str]:
    """The sheets of a workbook."""
    with _refusing_damage(path.name, "a workbook"):
        return list(_workbook(path).sheet_names)


def read_sheet(
    path: Path, sheet: str | None, expected: Collection[str], usual_name: str | None
) -> tuple[str, Cells]:
    """A sheet's name and its cells as text. Unnamed, it must be the only one that can be meant."""
    with _refusing_damage(path.name, "a workbook"):
        book = _workbook(path)
        names: list[str] = book.sheet_names
        wanted = name_key(sheet or usual_name or "")
        named = [name for name in names if name == sheet] or [
            name for name in names if name_key(name) == wanted
        ]
        if sheet and not named:
            raise InputError(f'{path.name} has no sheet "{sheet}". {suggest(sheet, names)}')
        sheets = {name: _sheet_cells(path, book, name, expected) for name in named[:1] or names}
    full = {name: cells for name, cells in sheets.items() if cells}
    if not full:
        raise InputError(f'{path.name}: the sheet "{next(iter(sheets))}" is empty.')
    likely = [name for name, cells in full.items() if matches(cells.header, expected) >= 2]
    choices = likely or list(full)
    if len(choices) > 1:
        raise InputError(
            f"{path.name} has several sheets ({', '.join(choices)}). Choose one, as in "
            f'{{ path = "{path.name}", sheet = "{choices[0]}" }}.'
        )
    return choices[0], full[choices[0]]


def _sheet_cells(path: Path, book: Any, name: str, expected: Collection[str]) -> Cells | None:
    sheet = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string")
    limits.check_shape(path.name, sheet.height, sheet.width)
    if not (sheet.height and sheet.width):
        return None
    grid = sheet.to_polars()
    top = grid.head(SEARCH_ROWS).rows()
    position = header_position(top, expected)
    lines = pl.int_range(position + 2, grid.height + 1, dtype=pl.UInt32, eager=True)
    return Cells(list(top[position]), grid.slice(position + 1), lines)


@contextmanager
def _database(path: Path) -> Iterator[Any]:
    """A connection that can change nothing and can reach no other file."""
    import duckdb

    closed: dict[str, Any] = {
        "enable_external_access": False,
        "autoinstall_known_extensions": False,
        "autoload_known_extensions": False,
        "lock_configuration": True,
    }
    with (
        _refusing_damage(path.name, "a DuckDB database"),
        duckdb.connect(str(path.resolve()), read_only=True, config=closed) as connection,
    ):
        yield connection


def _tables(connection: Any) -> dict[str, str]:
    """The name of each table and view, and how SQL spells it."""
    listed = connection.execute(
        "SELECT table_schema, table_name FROM information_schema.tables ORDER BY ALL"
    ).fetchall()
    return {
        table if schema == "main" else f"{schema}.{table}": ".".join(
            '"' + part.replace('"', '""') + '"' for part in (schema, table)
        )
        for schema, table in listed
    }


def database_tables(path: Path) -> list[str]:
    """The tables and views of a DuckDB file."""
    with _database(path) as connection:
        return list(_tables(connection))


def read_database(
    path: Path, table: str | None, query: str | None, usual_name: str | None
) -> tuple[str, pl.DataFrame]:
    """A table of a DuckDB file, or the result of one SELECT on it, and its name."""
    import duckdb

    with _database(path) as connection:
        label = "query"
        if query is None:
            tables = _tables(connection)
            wanted = table or (next(iter(tables)) if len(tables) == 1 else usual_name) or ""
            label = next((name for name in tables if name.lower() == wanted.lower()), "")
            if not label:
                problem = f'has no table "{table}"' if table else "needs table or query set"
                raise InputError(f"{path.name} {problem}. {suggest(wanted, tables)}")
            query = f"SELECT * FROM {tables[label]}"
        try:
            kinds = [statement.type for statement in connection.extract_statements(query)]
            if kinds != [duckdb.StatementType.SELECT]:
                raise InputError(f"{path.name}: the query must be one SELECT statement.")
            frame = connection.sql(query).limit(limits.ROWS + 1).pl()
        except duckdb.Error as error:
            reason = str(error).split("\n\n")[0]
            raise InputError(f"{path.name}: the {label} cannot be read. {reason}") from None
    return label, frame
