"""Helpers that the tests share."""

from pathlib import Path

import pytest

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def outside_data(name):
    """The folder of an outside data set; the test is skipped where it is absent."""
    folder = SHARED_DATA / name
    if not folder.is_dir():
        pytest.skip(f"the outside data set {name} is not beside the checkout")
    return folder
