"""Claim-level reserving for non-life insurers.

The names in `__all__` and the command line are the public surface; the sub-packages may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from runoff.data_contracts.errors import InputError

if TYPE_CHECKING:
    from runoff.api import (
        Backtest,
        Price,
        Reserve,
        TriangleReserve,
        backtest,
        price,
        reserve,
        triangle,
    )

__all__ = [
    "Backtest",
    "InputError",
    "Price",
    "Reserve",
    "TriangleReserve",
    "backtest",
    "price",
    "reserve",
    "triangle",
]


def __getattr__(name: str) -> Any:
    """Import the heavy libraries on first use, so that the command line starts at once."""
    if name in __all__:
        return getattr(import_module("runoff.api"), name)
    raise AttributeError(f"module 'runoff' has no attribute {name!r}")
