"""Limits on input. They are far above real use, so that a wrong file is refused quickly."""

import os
from pathlib import Path

from runoff.data_contracts.errors import InputError

FILE_BYTES = 8 * 2**30
DECOMPRESSED_BYTES = 8 * 2**30
# Ledgers shrink about tenfold. Past this ratio a file is refused before it fills the memory.
COMPRESSION_RATIO = 500
ALWAYS_DECOMPRESSED_BYTES = 64 * 2**20
SETTINGS_BYTES = 2**20
ROWS = 200_000_000
COLUMNS = 2_000
SHEET_CELLS = 100_000_000
CELL_CHARACTERS = 32_767
FILES = 2_000
PATH_CHARACTERS = 1_024
NAME_BYTES = 255


def _size(count: int) -> str:
    return f"{count / 2**30:,.1f} GB" if count >= 2**30 else f"{count / 2**20:,.1f} MB"


def check_path(path: Path) -> None:
    """Refuse a path that no file system would take."""
    text = str(path)
    longest = max((len(os.fsencode(part)) for part in path.parts), default=0)
    if len(text) > PATH_CHARACTERS or longest > NAME_BYTES or "\0" in text:
        raise InputError(
            f"The path {text[:60]!r}... is not usable: the limit is {PATH_CHARACTERS:,} "
            f"characters, and {NAME_BYTES} for one name. Shorten it."
        )


def check_file(path: Path, most: int | None = None) -> None:
    """Refuse what is not a readable file of a size that we take."""
    most = most or FILE_BYTES
    if not path.is_file():
        raise InputError(f"{path} is not a regular file. Name a file.")
    if not os.access(path, os.R_OK):
        raise InputError(f"{path} may not be read. Check its permissions.")
    if (size := path.stat().st_size) > most:
        raise InputError(
            f"{path} is {_size(size)}; the limit is {_size(most)}. Check that it is the right "
            "file, or split it."
        )


def check_decompressed(name: str, size: int, compressed: int) -> None:
    """Refuse a file that grows too much when it is unpacked."""
    most = min(DECOMPRESSED_BYTES, max(ALWAYS_DECOMPRESSED_BYTES, COMPRESSION_RATIO * compressed))
    if size > most:
        raise InputError(
            f"{name} unpacks to more than {_size(most)}, the limit for a file of its size. "
            "Check that it is the right file, and split it or save it uncompressed."
        )


def check_shape(name: str, rows: int, columns: int) -> None:
    """Refuse a table with too many rows or columns."""
    for count, most, what in ((rows, ROWS, "rows"), (columns, COLUMNS, "columns")):
        if count > most:
            raise InputError(
                f"{name} has {count:,} {what}; the limit is {most:,}. "
                f"Export only the {what} that are needed."
            )


def long_cell(name: str, line: int) -> InputError:
    """The refusal of a cell past the limit."""
    return InputError(
        f"{name}, row {line}: a cell is longer than the limit of {CELL_CHARACTERS:,} characters. "
        "Look for a quotation mark that is never closed, or leave that column out."
    )
