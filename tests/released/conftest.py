import contextlib
import shutil
import sqlite3
import tarfile

import pytest
from released.surface import HOME_PLACEHOLDER, LEDGER, STORED


def unpack(name, folder):
    with tarfile.open(STORED / f"{name}.tar.xz") as archive:
        archive.extractall(folder, filter="data")


@pytest.fixture(scope="session")
def models(tmp_path_factory):
    """The stored models, a folder each."""
    unpack("models", folder := tmp_path_factory.mktemp("released"))
    return folder / "models"


@pytest.fixture
def motor(tmp_path, monkeypatch):
    """A copy of the ledger, as `motor` in the current folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("RUNOFF_WEBHOOK", raising=False)
    return shutil.copytree(LEDGER, tmp_path / "motor")


@pytest.fixture
def closes(motor):
    """The ledger's two closes."""
    unpack("closes", motor)
    return motor / "closes/motor"


@pytest.fixture
def registry(tmp_path, monkeypatch):
    """The embedded store, restored under RUNOFF_HOME. Gives its address."""
    home = (tmp_path / "home").resolve()
    monkeypatch.setenv("RUNOFF_HOME", str(home))
    unpack("registry", home)
    dump = (home / "mlflow/mlflow.sql").read_text(encoding="utf-8")
    with contextlib.closing(sqlite3.connect(home / "mlflow/mlflow.db")) as database:
        database.executescript(dump.replace(HOME_PLACEHOLDER, home.as_uri()))
    return f"sqlite:///{home / 'mlflow/mlflow.db'}"
