"""Excel workbooks of tables, in which users' text is always text and never a formula."""

from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Any

import polars as pl
import xlsxwriter

MOST_ROWS = 1_048_575
FIRST_EXCEL_DATE = date(1900, 3, 1)


def write_workbook(sheets: Mapping[str, pl.DataFrame], path: Path) -> None:
    """A sheet per table. A table too long for one sheet goes on in the next."""
    options = {"constant_memory": True, "nan_inf_to_errors": True}
    with path.open("wb") as file, xlsxwriter.Workbook(file, options) as book:
        for name, table in sheets.items():
            for part, start in enumerate(range(0, max(table.height, 1), MOST_ROWS)):
                sheet = book.add_worksheet(f"{name} {part + 1}" if part else name)
                _write_sheet(book, sheet, table.slice(start, MOST_ROWS))


def _write_sheet(book: Any, sheet: Any, table: pl.DataFrame) -> None:
    writers = []
    for number, column in enumerate(table):
        is_date = column.dtype == pl.Date and not (column < FIRST_EXCEL_DATE).any()
        if not (is_date or column.dtype.is_numeric()):
            column = column.cast(pl.String)
        table = table.with_columns(column)
        style, width, write = _column_format(sheet, column)
        sheet.set_column(number, number, max(width, len(column.name) + 3), book.add_format(style))
        align = "left" if column.dtype == pl.String else "right"
        header = book.add_format({"bold": True, "bottom": 1, "align": align})
        sheet.write_string(0, number, column.name, header)
        writers.append(write)
    sheet.freeze_panes(1, 1)
    sheet.set_landscape()
    sheet.fit_to_pages(1, 0)
    for row, values in enumerate(table.iter_rows(), start=1):
        for number, value in enumerate(values):
            if value is not None:
                writers[number](row, number, value)


def _column_format(sheet: Any, column: pl.Series) -> tuple[dict[str, Any], int, Any]:
    """A column's format, its width, and the method that writes its cells."""
    if column.dtype == pl.Date:
        return {"num_format": "yyyy-mm-dd"}, 12, sheet.write_datetime
    if column.dtype.is_numeric():
        small = column.dtype.is_float() and (column.abs() < 10).all()
        digits = "0.0000" if small else "#,##0.00" if column.dtype.is_float() else "#,##0"
        return {"num_format": digits}, 18 if column.dtype.is_float() else 10, sheet.write_number
    longest = max(column.str.len_chars().fill_null(0), default=0)
    return {"text_wrap": longest > 100}, min(longest + 2, 100), sheet.write_string
