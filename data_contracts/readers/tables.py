"""Any file or frame as a table whose rows know where they came from.

Every reader of user files starts here, and turns cells into values with `amounts.py` and
`dates.py`.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import polars as pl

from runoff.data_contracts.errors import InputError, suggest
from runoff.data_contracts.readers import containers, limits
from runoff.data_contracts.readers.delimited import Cells, read_delimited
from runoff.data_contracts.readers.headers import name_key
from runoff.data_contracts.sources import SUFFIXES, Source

Format = Literal["text", "workbook", "parquet", "duckdb", "frame"]

_BLANKS = " \t\r\n\u00a0\u2007\u202f\u200b\u3000"
_TOTAL = re.compile(
    r"(?i)((grand|report|overall) )?(totals?|totaal|totale|totaux|sum|summe|gesamt(summe)?)"
    r"( [^\W\d].*| ?[:(].*)?"
)
_DATE = re.compile(
    r"(\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d\d?\W?[A-Za-z]{3,9}\W?\d{2,4}"
    r"|(19|20)\d\d[01]\d[0-3]\d)([ T:].*)?"
)
_FOOTER_ROWS = 10


@dataclass(frozen=True)
class Table:
    """Named columns of trimmed text (or of their own types, where the format has types).

    `lines` holds the line of the file, or the row of the sheet, on which each row starts.
    `malformed` lists the lines with more cells than the header, or that were cut off. `notes` says
    what was skipped or assumed, and `total` is the closing total row, if there was one.
    """

    name: str
    format: Format
    cells: pl.DataFrame
    lines: pl.Series
    malformed: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()
    total: pl.DataFrame | None = None

    def find(self, *names: str) -> str | None:
        """The column with the first of these names that exists, whatever its case and spacing."""
        for name in names:
            same = [each for each in self.cells.columns if name_key(each) == name_key(name)]
            twins = [each for each in self.cells.columns if each == _second(name)]
            if twins or (len(same) > 1 and name not in same):
                raise InputError(f'{self.name} has two columns named "{name}". Rename one.')
            if same:
                return name if name in same else same[0]
        return None

    def column(self, name: str) -> str:
        """The column of this name, whatever its case and spacing. It must exist."""
        if found := self.find(name):
            return found
        raise InputError(f'{self.name} has no column "{name}". {suggest(name, self.cells.columns)}')

    def place(self, row: int, column: str) -> str:
        """Where a cell is, for a message."""
        return f'{self.name}, row {self.lines[row]}, column "{column}"'

    def refuse(self, is_bad: pl.Series, column: str, wanted: str) -> None:
        """Stop at the first bad cell of a column, or at the first malformed row."""
        if self.malformed:
            raise InputError(
                f"{self.name}, row {self.malformed[0]}: the cells do not line up with the header. "
                "Put quotation marks around any value that holds the separator."
            )
        if len(rows := is_bad.arg_true()):
            value = self.cells[column][rows[0]]
            text = "an empty cell" if value is None else f'"{str(value)[:60]}"'
            raise InputError(f"{self.place(rows[0], column)}: {text} is not {wanted}. Correct it.")

    def require_rows(self, remedy: str) -> None:
        """Refuse a table that has only its header."""
        if self.cells.is_empty():
            raise InputError(f"{self.name} has a header but no rows. {remedy}")

    def without(self, dropped: pl.Series, note: str | None = None) -> "Table":
        """The table less some rows."""
        notes = (*self.notes, note) if note else self.notes
        kept = ~dropped
        return replace(
            self, cells=self.cells.filter(kept), lines=self.lines.filter(kept), notes=notes
        )


def file_format(path: Path) -> Format:
    """What a file holds, by its first bytes: names such as `claims.xls` are often wrong."""
    limits.check_path(path)
    if not path.exists():
        beside = path.parent.iterdir() if path.parent.is_dir() else ()
        names = sorted(each.name for each in beside if each.name.lower().endswith(SUFFIXES))[:20]
        hint = suggest(path.name, names) if names else "Check the path."
        raise InputError(f"{path} does not exist. {hint}")
    limits.check_file(path)
    with path.open("rb") as file:
        start = file.read(12)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return "workbook"
    if start.startswith(b"PAR1"):
        return "parquet"
    return "duckdb" if start[8:] == b"DUCK" else "text"


def read_table(
    source: Source | Path,
    expected: Collection[str] = (),
    *,
    usual_name: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    amounts: Collection[str] = (),
) -> Table:
    """Read CSV (gzipped or not), Parquet, a sheet of a workbook, or a DuckDB table or query.

    `expected` column names help to find the header. `usual_name` is the sheet or table to take
    where the source names none. Title rows, empty rows and a closing total are left out.
    Columns named in `amounts` may come as floats, which is quicker.
    """
    source = Source(path=source) if isinstance(source, Path) else source
    path = source.path
    try:
        kind = file_format(path)
        if (source.sheet and kind != "workbook") or (
            (source.table or source.query) and kind != "duckdb"
        ):
            raise InputError(
                f"{path.name}: sheet is for a workbook, and table and query for a DuckDB file. "
                "Remove the setting."
            )
        if kind == "text":
            cells = read_delimited(path, expected, encoding, separator, amounts)
            return _tidy(path.name, kind, cells)
        if kind == "workbook":
            sheet, cells = containers.read_sheet(path, source.sheet, expected, usual_name)
            return _tidy(f"{path.name} [{sheet}]", kind, cells)
        if kind == "parquet":
            return table_from_frame(path.name, containers.read_parquet(path), kind)
        part, frame = containers.read_database(path, source.table, source.query, usual_name)
        return table_from_frame(f"{path.name} [{part}]", frame, kind)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from None


def table_from_frame(name: str, frame: Any, kind: Format = "frame") -> Table:
    """A polars or pandas frame as a table. Its rows are numbered from 1."""
    if isinstance(frame, pl.LazyFrame):
        frame = frame.collect()
    if isinstance(frame, pl.DataFrame):
        header = list(frame.columns)
    elif type(frame).__module__.startswith("pandas") and frame.ndim == 2:
        if any(level is not None and level not in frame for level in frame.index.names):
            frame = frame.reset_index()
        header = [str(column) for column in frame.columns]
        frame = pl.DataFrame(
            {str(at): _from_pandas(frame.iloc[:, at]) for at in range(len(header))}
        )
    else:
        raise InputError(
            f"{name} must be a polars or pandas DataFrame, not {type(frame).__name__}."
        )
    limits.check_shape(name, *frame.shape)
    body = pl.DataFrame([_plain(column) for column in frame])
    lines = pl.int_range(1, body.height + 1, dtype=pl.UInt32, eager=True)
    return _tidy(name, kind, Cells(list(header), body, lines))


def _from_pandas(column: Any) -> pl.Series:
    import pyarrow as pa

    try:
        return pl.Series(pa.array(column, from_pandas=True))
    except (pa.ArrowException, TypeError, OverflowError):
        return pl.Series(pa.array(column.astype("string"), from_pandas=True))


def _plain(column: pl.Series) -> pl.Series:
    """The column as text, numbers, dates or timestamps."""
    kind = column.dtype
    if kind == pl.Float32:  # Through text, or 0.1 becomes 0.10000000149.
        return column.cast(pl.String).cast(pl.Float64).fill_nan(None)
    if kind.is_float():
        return column.cast(pl.Float64).fill_nan(None)
    if kind == pl.Datetime:
        return column.dt.replace_time_zone(None)
    if kind.is_integer() or kind in (pl.String, pl.Date):
        return column
    if kind.is_decimal():
        return column.cast(pl.String).cast(pl.Float64) if getattr(kind, "scale", 0) else column
    try:
        return column.cast(pl.String)
    except pl.exceptions.PolarsError:
        texts = [None if value is None else str(value) for value in column.to_list()]
        return pl.Series(column.name, texts, pl.String)


def _second(name: str) -> str:
    return f"{name} (again)"


def _tidy(name: str, kind: Format, cells: Cells) -> Table:
    body = cells.body
    if not cells.is_trimmed:
        trimmed = pl.col(pl.String).str.strip_chars(_BLANKS)
        body = body.with_columns(pl.when(trimmed != "").then(trimmed).name.keep())
    columns: dict[str, pl.Series] = {}
    for number, (title, column) in enumerate(zip(cells.header, body, strict=True), start=1):
        title = " ".join((title or "").split())
        if not title and column.null_count() == len(column):
            continue
        title = title or f"column {number}"
        # polars would take such a name for a pattern.
        title = f"({title})" if title == "*" or title.startswith("^") else title
        while title in columns:
            title = _second(title)
        columns[title] = column
        _check_length(name, column, cells.lines)
    if not columns:
        raise InputError(f"{name} has no columns. Export it again.")
    table = Table(name, kind, pl.DataFrame(columns), cells.lines, cells.malformed, cells.notes)
    if all(column.has_nulls() for column in columns.values()):
        table = table.without(table.cells.select(pl.all_horizontal(pl.all().is_null())).to_series())
    return _without_footer(_without_repeated_headers(table))


def _check_length(name: str, column: pl.Series, lines: pl.Series) -> None:
    if column.dtype == pl.String and (column.str.len_bytes() > limits.CELL_CHARACTERS).any():
        too_long = lines.filter(column.str.len_chars() > limits.CELL_CHARACTERS)
        if len(too_long):
            raise limits.long_cell(name, too_long[0])


def _without_repeated_headers(table: Table) -> Table:
    """Printed reports and joined files repeat their header."""
    texts = [column for column in table.cells if column.dtype == pl.String][:3]
    if len(texts) < 2 or not (texts[1] == texts[1].name).any():
        return table
    repeats = pl.select(pl.all_horizontal(pl.lit(each) == each.name for each in texts[1:]))
    repeated = repeats.to_series().fill_null(False)
    # A triangle's ages can equal its values, so the header must hold words.
    if not repeated.any() or not re.search(r"[^\W\d]", texts[1].name):
        return table
    first = table.lines.filter(repeated)[0]
    return table.without(repeated, f"{table.name}: the header is repeated in row {first}; skipped.")


def _without_footer(table: Table) -> Table:
    """Leave out a closing total, and remarks such as "Printed on ..." below the last row."""
    for _ in range(min(_FOOTER_ROWS, table.cells.height)):
        last, line = table.cells.tail(1), table.lines[-1]
        cells = [str(cell) for cell in last.row(0) if cell is not None]
        is_total = bool(_TOTAL.fullmatch(cells[0])) and not any(map(_DATE.fullmatch, cells))
        is_remark = len(cells) == 1 < last.width and bool(re.search(r"[^\W\d]\S* \S", cells[0]))
        if not (is_total or is_remark):
            break
        what = "total row" if is_total else "remark"
        note = f'{table.name}: the {what} "{cells[0][:60]}" in row {line} was left out.'
        table = replace(
            table.without(table.lines == line, note),
            malformed=tuple(each for each in table.malformed if each != line),
            total=last if is_total and table.total is None else table.total,
        )
    return table
