import pytest
from ledgers import quick_gate  # noqa: F401


@pytest.fixture(autouse=True)
def _own_home(tmp_path, monkeypatch):
    monkeypatch.setenv("RUNOFF_HOME", str(tmp_path / "home"))
