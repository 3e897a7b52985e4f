"""`runoff.toml`: where the ledger is, what its columns mean, and how to model it."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self, get_args

from pydantic import Field, model_validator

from runoff.data_contracts.errors import SettingsError
from runoff.data_contracts.readers import limits
from runoff.data_contracts.settings import SETTINGS_FILE, DataSettings, TableName
from runoff.data_contracts.sources import SUFFIXES
from runoff.data_contracts.strict import Strict, checked
from runoff.models.catalogue import Recipe
from runoff.models.committee.options import Committee
from runoff.models.pricing.options import Pricing
from runoff.models.treaty import Treaty
from runoff.tasks.settings.monthly import Monthly


class SimulationSettings(Strict):
    """The `[simulation]` table."""

    paths: int = Field(1000, ge=1, le=1_000_000)
    seed: int = Field(0, ge=0, lt=2**63)
    threads: int | None = Field(None, ge=1, le=1024)


class Settings(DataSettings):
    """Everything that a run needs besides its valuation date."""

    model: Recipe = Recipe()
    simulation: SimulationSettings = SimulationSettings()
    reinsurance: Treaty | None = None
    pricing: Pricing = Pricing()
    monthly: Monthly = Monthly()
    committee: Committee = Committee()

    @model_validator(mode="after")
    def _model_knows_the_treaty(self) -> Self:
        if self.reinsurance:
            # A validator must return the very object, which is frozen.
            object.__setattr__(self, "model", self.model.under(self.reinsurance))
        return self


def settings_from(
    mapping: Mapping[str, Any], folder: Path | None = None, origin: str = "settings"
) -> Settings:
    """Settings from nested dictionaries. Paths are relative to `folder`, or to the current one."""
    return checked(Settings, mapping, folder, origin)


def load_settings(path: Path | str) -> Settings:
    """The settings of a ledger folder, of a TOML file, or of one table in our own column names."""
    path = Path(path)
    limits.check_path(path)
    if not path.exists():
        raise SettingsError(f"{path} does not exist. Name a ledger folder or its {SETTINGS_FILE}.")
    if path.is_file() and path.name.lower().endswith(SUFFIXES):
        return settings_from({"ledger": {"file": path}})
    file = path / SETTINGS_FILE if path.is_dir() else path
    mapping = _read_toml(file) if file.exists() else {}
    ledger = mapping.setdefault("ledger", {})
    if isinstance(ledger, dict):
        tables = ("policies",) if "file" in ledger else get_args(TableName)
        for table in tables:
            if table not in ledger and (found := _file_named(table, file.parent)):
                ledger[table] = found.name
    settings = settings_from(mapping, file.parent, str(file))
    if not (settings.ledger.file or settings.ledger.claims or settings.ledger.transactions):
        raise SettingsError(
            f"{file.parent} holds no claims.csv (or .csv.gz, .parquet, .xlsx), and no "
            f"{SETTINGS_FILE} names the files. Run `runoff init FILE...` to write one."
        )
    return settings


def load_recipe(file: Path) -> Recipe:
    """The `[model]` table of a TOML file, such as `runoff tune` writes."""
    limits.check_path(file)
    mapping = _read_toml(file) if file.is_file() else {}
    if "model" not in mapping:
        raise SettingsError(
            f"{file} is no file with a [model] table. Name a recipe.toml from `runoff tune`."
        )
    kept = {key: value for key, value in mapping.items() if key in ("format", "model")}
    return settings_from(kept, file.parent, str(file)).model


def _read_toml(file: Path) -> dict[str, Any]:
    limits.check_file(file, limits.SETTINGS_BYTES)
    try:
        content = file.read_bytes()
        encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        return tomllib.loads(content.decode(encoding))
    except UnicodeDecodeError:
        raise SettingsError(f"{file} is not UTF-8 text. Save it as UTF-8.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise SettingsError(
            f"{file} is not valid TOML: {error}. Put text in quotes, and write paths with /."
        ) from None


def _file_named(table: str, folder: Path) -> Path | None:
    names = {table + suffix for suffix in SUFFIXES}
    try:
        found = sorted(path for path in folder.iterdir() if path.name.lower() in names)
    except OSError as error:
        raise SettingsError(f"{folder} cannot be listed: {error.strerror}.") from None
    if len(found) > 1:
        raise SettingsError(
            f"{folder} holds both {found[0].name} and {found[1].name}. Remove one, or choose in "
            f'{SETTINGS_FILE} under [ledger]: {table} = "{found[0].name}".'
        )
    return found[0] if found else None
