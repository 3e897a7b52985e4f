"""The version of the code, exact enough to tell any two checkouts apart."""

import hashlib
from functools import cache
from importlib import import_module, metadata
from pathlib import Path

_PACKAGES = ("data_contracts", "models", "tasks", "flows")


@cache
def code_version() -> str:
    """The release, and a hash of the sources: an installed wheel has no commit to name."""
    digest = hashlib.sha256()
    for name in _PACKAGES:
        # Importing upwards by name only finds the folder; a package's `__init__` holds no code.
        (folder,) = import_module(f"runoff.{name}").__path__
        for path in sorted(Path(folder).rglob("*")):
            if path.suffix in (".py", ".sql"):
                digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{metadata.version('runoff')}+{digest.hexdigest()[:12]}"


@cache
def library_versions() -> tuple[str, ...]:
    """The releases of the libraries that bear on the numbers."""
    names = ("duckdb", "numba", "numpy", "polars", "scipy", "statsmodels")
    installed = (
        each
        for name in (*names, "xgboost", "xgboost-cpu", "jax")
        for each in metadata.distributions(name=name)
    )
    return tuple(f"{each.name} {each.version}" for each in installed)
