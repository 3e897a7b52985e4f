import pytest
from triangle_fixtures import auto_bi, ledger_of, sample, steady  # noqa: F401


@pytest.fixture(autouse=True)
def own_state(tmp_path, monkeypatch):
    """No test touches the developer's state, or servers that their shell names."""
    monkeypatch.setenv("RUNOFF_HOME", str(tmp_path / "runoff-home"))
    for name in ("PREFECT_API_URL", "PREFECT_HOME", "MLFLOW_TRACKING_URI"):
        monkeypatch.delenv(name, raising=False)
