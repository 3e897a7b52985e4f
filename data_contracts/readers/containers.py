"""Tables inside binary files: workbooks, Parquet and DuckDB."""

import re
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import polars as pl

from runoff.data_contracts.errors import InputError, suggest
from runoff.data_contracts.readers import limits
from runoff.data_contracts.readers.delimited import Cells
from runoff.data_contracts.readers.headers import SEARCH_ROWS, header_position, matches, name_key

_FORMULA_WITHOUT_RESULT = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>'
)
_CELL_ERRORS = {
    "Div0": "#DIV/0!",
    "NA": "#N/A",
    "Name": "#NAME?",
    "Ref": "#REF!",
    "Value": "#VALUE!",
}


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
            names = archive.namelist()
            if not {"[Content_Types].xml", "content.xml"} & set(names):
                raise InputError(f"{path.name} is a zip archive, not a workbook. Unpack it first.")
            for name in names:
                if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
                    _check_sheet_text(path.name, archive.read(name))
    return fastexcel.read_excel(path.read_bytes())


def _check_sheet_text(name: str, sheet: bytes) -> None:
    """Refuse what the reader would take for an empty cell, or would run out of memory on."""
    if b"</f>" in sheet and (match := _FORMULA_WITHOUT_RESULT.search(sheet)):
        raise InputError(
            f"{name}: the formula in cell {match[1].decode()} has no stored result. Open the "
            "workbook in a spreadsheet program and save it."
        )
    # The reader lays out every cell of the rectangle in use, however few are filled.
    far = re.findall(rb'<c r="([A-Z]{2,3})\d+"[^>]*(?<!/)>', sheet)
    letters = max(set(far), key=lambda each: (len(each), each), default=b"Z")
    columns = sum((code - 64) * 26**place for place, code in enumerate(reversed(letters)))
    last = re.match(
        rb'<c r="[A-Z]+(\d+)', sheet[sheet.rfind(b'<c r="', 0, sheet.rfind(b"<v>")) :][:30]
    )
    limits.check_shape(name, 0, columns)
    if last and columns * int(last[1]) > limits.SHEET_CELLS:
        raise InputError(
            f"{name} has a sheet that reaches to column {letters.decode()} and row "
            f"{int(last[1]):,}; the limit is {limits.SHEET_CELLS:,} cells. Delete any stray cells, "
            "or export it as CSV."
        )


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
        raise InputError(
            f"{path.name} is empty (sheets read: {', '.join(sheets) or 'none'}). Export it again."
        )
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
    grid = _with_errors(sheet)
    top = grid.head(SEARCH_ROWS).rows()
    position = header_position(top, expected)
    lines = pl.int_range(position + 2, grid.height + 1, dtype=pl.UInt32, eager=True)
    body = grid.slice(position + 1)
    # As text, the number 1.234 could be taken for a thousand and more, so ask what the cells hold.
    doubtful = [column.name for column in body if _has_only_three_decimals(column)]
    if doubtful:
        typed = book.load_sheet(
            name, header_row=None, skip_rows=position + 1, schema_sample_rows=None
        ).to_polars()
        body = body.with_columns(
            typed[each]
            for each in doubtful
            if typed[each].dtype.is_float()
            and typed[each].count() == body[each].count()
            and typed.height == body.height
        )
    return Cells(list(top[position]), body, lines)


def _has_only_three_decimals(text: pl.Series) -> bool:
    marked = text.filter(text.str.contains(".", literal=True))
    return len(marked) > 0 and marked.str.contains(r"^-?[1-9]\d{0,2}\.\d{3}$").all()


def _with_errors(sheet: Any) -> pl.DataFrame:
    """The sheet's cells, with `#REF!` and its like as text: the reader leaves them empty."""
    batch, faults = sheet.to_arrow_with_errors()
    columns = pl.DataFrame(batch).get_columns()
    found: dict[tuple[int, str], list[int]] = {}
    for fault in faults.errors if faults else ():
        row, column = fault.offset_position
        kind = re.search(r"Error\((\w+)\)", fault.detail)
        text = _CELL_ERRORS.get(kind[1] if kind else "", "#ERROR")
        found.setdefault((column, text), []).append(row)
    for (column, text), rows in found.items():
        columns[column] = columns[column].scatter(rows, text)
    return pl.DataFrame(columns)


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
