"""Column names: comparing them, and finding the row that holds them."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from functools import lru_cache

# How far down a file the header may be.
SEARCH_ROWS = 100

Row = Sequence[str | None]


@lru_cache(maxsize=10_000)
def name_key(name: str) -> str:
    """What is left of a name without case, spaces and punctuation.

    >>> name_key(" Claim ID") == name_key("claim_id")
    True
    """
    folded = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\W_]+", "", folded) or folded.strip()


def matches(row: Row, expected: Collection[str]) -> int:
    """How many of the expected names this row holds."""
    return len({name_key(cell) for cell in row if cell} & set(map(name_key, expected)))


def filled(row: Row) -> int:
    """How many cells of this row hold something."""
    return sum(bool(cell and cell.strip()) for cell in row)


def header_position(rows: Sequence[Row], expected: Collection[str]) -> int:
    """The first row with most of the expected names, else the first that is about full."""
    found = [matches(row, expected) for row in rows]
    if max(found, default=0) >= 2:
        return found.index(max(found))
    counts = [filled(row) for row in rows]
    widest = max(counts, default=0)
    enough = min(widest, max(2, 0.6 * widest))
    return next((position for position, count in enumerate(counts) if count >= enough), 0)
