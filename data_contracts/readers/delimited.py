"""Delimited text: unpacking, decoding, and splitting into cells that keep their line numbers."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice
from pathlib import Path

import numpy as np
import polars as pl

from runoff.data_contracts.errors import InputError
from runoff.data_contracts.readers import limits
from runoff.data_contracts.readers.headers import (
    SEARCH_ROWS,
    filled,
    header_position,
    matches,
    name_key,
)

SEPARATORS = ("\t", ";", "|", ",")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_SAMPLE_BYTES = 2**20
_BATCH_ROWS = 100_000
_END = "\0"  # Never in the text, so it shows whether the last quotation was closed.


@dataclass(frozen=True)
class Cells:
    """A file cut into cells. `malformed` lists the lines whose cells may have slipped."""

    header: list[str | None]
    body: pl.DataFrame
    lines: pl.Series
    malformed: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()
    is_trimmed: bool = False


def read_delimited(
    path: Path,
    expected: Collection[str],
    encoding: str | None,
    separator: str | None,
    amounts: Collection[str],
) -> Cells:
    """Read a text file, gzipped or not. The encoding and the separator are found if not given."""
    name = path.name
    content, notes = _as_utf8(name, _unpacked(path), encoding)
    if b"\r" in content and re.search(rb"\r(?!\n)", content[:_SAMPLE_BYTES]):
        content = re.sub(rb"\r*\n|\r", b"\n", content)
    sample = content[:_SAMPLE_BYTES].decode(errors="ignore")
    if not sample.strip():
        raise InputError(f"{name} is empty. Export it again.")
    separator, header, header_end = _find_header(name, sample, expected, separator)
    limits.check_shape(name, 0, len(header))
    floats = _plain_amounts(content, separator, header, header_end, amounts)
    cells = (
        (_split_regular(content, separator, header, header_end, floats) if floats else None)
        or _split_regular(content, separator, header, header_end, ())
        or _split_any(name, content, separator, header, header_end)
    )
    is_trimmed = cells.is_trimmed and content.isascii()
    return replace(cells, notes=notes + cells.notes, is_trimmed=is_trimmed)


def _unpacked(path: Path) -> bytes:
    content = path.read_bytes()
    if content[:2] != b"\x1f\x8b":
        return content
    parts, size = [], 0
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(content)) as packed:
            while part := packed.read(2**24):
                parts.append(part)
                size += len(part)
                limits.check_decompressed(path.name, size, len(content))
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path.name} is a damaged gzip file ({error}). Copy it again.") from None
    return b"".join(parts)


def _as_utf8(name: str, content: bytes, encoding: str | None) -> tuple[bytes, tuple[str, ...]]:
    encoding = next((codec for mark, codec in _MARKS if content.startswith(mark)), encoding)
    start = content[:200]
    if encoding is None and start.count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    notes: tuple[str, ...] = ()
    if encoding is not None or not content.isascii():
        try:
            text = content.decode(encoding or "utf-8")
        except LookupError:
            raise InputError(f'encoding = "{encoding}" is unknown. Try "windows-1252".') from None
        except UnicodeError as error:
            line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
            text, note = _legacy_text(name, content, encoding, line)
            notes = (note,)
        # Files joined end to end keep their byte-order marks.
        content = text.replace("\ufeff", "").encode(errors="replace")
    if (position := content.find(0)) >= 0:
        line = content.count(b"\n", 0, position) + 1
        raise InputError(
            f"{name}, row {line}: this is not text, or it is damaged (it holds a zero byte). "
            "Export it again as CSV, Parquet or Excel."
        )
    return content.removesuffix(b"\x1a"), notes


def _legacy_text(name: str, content: bytes, declared: str | None, line: int) -> tuple[str, str]:
    """Text that is not UTF-8 is taken for Windows-1252 only where that gives Western words."""
    if declared is None:
        text = content.decode("cp1252", errors="replace")
        # Other alphabets come out as runs of accents, and a part in UTF-8 as pairs such as Ã©.
        if not re.search("\ufffd|[\xc0-\xff]{4}|[\xc2\xc3][\xa0-\xbf]", text):
            word = re.search(r"\w{0,20}[^\0-\x7f]\w{0,20}", text)
            return text, (
                f'{name} is not UTF-8 and was read as Windows-1252 (row {line} has "'
                f'{word[0] if word else ""}"). If that looks wrong, set encoding under [ledger].'
            )
    from charset_normalizer import from_bytes

    guess = from_bytes(content[:_SAMPLE_BYTES]).best()
    raise InputError(
        f"{name}, row {line}: the text is not valid {declared or 'UTF-8 or Windows-1252'}. "
        "Save the file as UTF-8, or name its encoding under [ledger], such as "
        f'encoding = "{guess.encoding if guess else "cp1250"}".'
    )


def _records(name: str, lines: Iterator[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each record with the number of its last line."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != " ")
    end = 0
    try:
        for row in reader:
            end = reader.line_num
            yield end, row
    except csv.Error:
        raise limits.long_cell(name, end + 1) from None


def _find_header(
    name: str, sample: str, expected: Collection[str], separator: str | None
) -> tuple[str, list[str | None], int]:
    """The separator, the header and the header's last line."""
    declared = re.match(r'"?sep=([ -~\t])"?\r?\n', sample)
    if declared:
        separator, sample = separator or declared[1], "\n" + sample[declared.end() :]
    candidates, refusal = [], None
    for each in (separator,) if separator else SEPARATORS:
        try:
            records = list(islice(_records(name, io.StringIO(sample, None), each), SEARCH_ROWS))
        except InputError as error:
            refusal = error
            continue
        rows = [row for _, row in records]
        position = header_position(rows, expected)
        end, header = records[position]
        below = [len(row) == len(header) for row in rows[position:] if filled(row)]
        regular = sum(below) / max(len(rows), 1)
        score = (matches(header, expected), len(header) > 1, round(regular, 1), len(header))
        candidates.append((score, each, header, end))
    if refusal and not any(score[1] for score, *_ in candidates):
        raise refusal
    _, separator, header, end = max(candidates, key=lambda candidate: candidate[0])
    return separator, list(header), end


def _count(content: bytes, start: int, stop: int, character: str) -> int:
    """Faster than `bytes.count`, in blocks that stay in the processor's cache."""
    view = np.frombuffer(content, np.uint8)[start:stop]
    blocks = (view[at : at + 2**18] for at in range(0, len(view), 2**18))
    return sum(int(np.count_nonzero(block == ord(character))) for block in blocks)


def _plain_amounts(
    content: bytes,
    separator: str,
    header: list[str | None],
    header_end: int,
    names: Collection[str],
) -> list[int]:
    """In a large file, the columns of amounts that are worth trying to read as floats at once.

    Their first values must show that the decimal mark is a point.
    """
    if len(content) <= _SAMPLE_BYTES:
        return []
    lines = content[: _SAMPLE_BYTES // 8].decode(errors="ignore").split("\n")[header_end:-1]
    rows = [cells for line in lines if len(cells := line.rstrip().split(separator)) == len(header)]
    keys = {name_key(name) for name in names}
    return [
        position
        for position, cells in enumerate(zip(*rows, strict=True))
        if name_key(header[position] or "") in keys
        and all(re.fullmatch(r"-?\d*\.?\d*", cell) for cell in cells)
        and any(re.search(r"\.(\d\d?|\d{4,})$", cell) for cell in cells)
    ]


def _split_regular(
    content: bytes,
    separator: str,
    header: list[str | None],
    header_end: int,
    floats: Collection[int],
) -> Cells | None:
    """The quick way, for a file in which every line is one full row. None for any other."""
    start, stop = 0, len(content)
    for _ in range(header_end):
        start = content.find(b"\n", start) + 1 or stop
    while stop > start and content[stop - 1] in b"\r\n":
        stop -= 1
    if start == stop:
        return None
    try:
        body = pl.read_csv(
            content,
            has_header=False,
            skip_lines=header_end,
            separator=separator,
            schema={
                f"column_{at}": pl.Float64 if at in floats else pl.String
                for at in range(len(header))
            },
        )
    except pl.exceptions.PolarsError:
        return None
    rows = _count(content, start, stop, "\n") + 1
    if body.width != len(header) or body.height < rows:
        return None
    body = body.head(rows)
    if not all(body.to_series(at).is_finite().all() for at in floats):
        return None
    separators = _count(content, start, stop, separator)
    is_quoted = content.find(b'"', start) >= 0
    if is_quoted:
        text = pl.col(pl.String).str
        if any(body.select(text.contains('["\n]').any()).row(0)):
            return None
        separators -= sum(body.select(text.count_matches(separator, literal=True).sum()).row(0))
    if separators != rows * (body.width - 1):
        return None
    blanks = {b" ", b"\t"} - {separator.encode()}
    is_trimmed = not is_quoted and all(content.find(blank, start) < 0 for blank in blanks)
    lines = pl.int_range(header_end + 1, header_end + 1 + rows, dtype=pl.UInt32, eager=True)
    return Cells(header, body, lines, is_trimmed=is_trimmed)


def _split_any(
    name: str, content: bytes, separator: str, header: list[str | None], header_end: int
) -> Cells:
    """The careful way, for empty lines, rows of other lengths and cells of several lines."""
    width = len(header)
    schema = {f"column_{number}": pl.String for number in range(width)}
    text = io.TextIOWrapper(io.BytesIO(content), encoding="utf-8")
    parts, batch, lines, malformed, short = [], [], [], [], []
    previous = 0
    for end, row in _records(name, chain(text, [_END]), separator):
        line, previous = previous + 1, end
        if row and row[-1].endswith(_END):
            if row != [_END]:
                raise InputError(
                    f"{name}, row {line}: a quotation mark is opened and never closed. "
                    "Close or remove it."
                )
        elif line > header_end and any(row):
            if len(row) < width and filled(row) > 1:
                short.append(line)
            if filled(row[width:]) or (end > line and _swallows_rows(row, separator, width)):
                malformed.append(line)
                row = [*row[: width - 1], separator.join(row[width - 1 :])]
            lines.append(line)
            batch.append(row if len(row) == width else (row + [""] * width)[:width])
            if len(batch) == _BATCH_ROWS:
                parts.append(pl.DataFrame(batch, schema, orient="row"))
                batch = []
    parts.append(pl.DataFrame(batch, schema, orient="row"))
    if short and short[-1] == lines[-1] and len(short) == 1 and not content.endswith(b"\n"):
        malformed.append(short.pop())
    notes = []
    if short:
        notes.append(
            f"{name}: rows with fewer cells than the header: {len(short):,} (first: row "
            f"{short[0]}). The missing cells were taken to be the last ones, and empty."
        )
    numbers = pl.Series(lines, dtype=pl.UInt32)
    return Cells(header, pl.concat(parts), numbers, tuple(malformed), tuple(notes))


def _swallows_rows(row: list[str], separator: str, width: int) -> bool:
    """Whether two stray quotation marks have made one cell of what were several rows."""
    return any("\n" in cell and cell.count(separator) >= max(width - 1, 2) for cell in row)
