"""`runoff.toml`: where the ledger is, what its columns mean, and how to model it."""

import tomllib
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    Field,
    ValidationError,
    model_validator,
)
from pydantic_core import ErrorDetails

from runoff.data_contracts import limits
from runoff.data_contracts.closing import Committee, Monthly
from runoff.data_contracts.errors import SettingsError, suggest
from runoff.data_contracts.recipe import Recipe
from runoff.data_contracts.reinsurance import Pricing, Treaty
from runoff.data_contracts.sources import SUFFIXES, Source, as_source
from runoff.data_contracts.strict import Strict

SETTINGS_FILE = "runoff.toml"

Model = TypeVar("Model", bound=BaseModel)
Severity = Literal["error", "warning"]
TableName = Literal["claims", "transactions", "policies"]


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _as_texts(value: Any) -> Any:
    """Status codes and column names may be written as numbers."""
    return [str(each) if isinstance(each, int) else each for each in _as_list(value)]


def _no_number(value: Any) -> Any:
    if isinstance(value, int | float):
        raise ValueError("write a date such as 2020-12-31")
    return value


def _is_rate(rate: float) -> float:
    if not -0.5 <= rate <= 1:
        raise ValueError("write a yearly rate between -0.5 and 1, such as 0.03 for 3%")
    return rate


Day = Annotated[date, BeforeValidator(_no_number)]
Names = Annotated[tuple[str, ...], BeforeValidator(_as_texts)]
File = Annotated[Source, BeforeValidator(as_source)]
Files = Annotated[tuple[File, ...], BeforeValidator(_as_list)]
Rate = Annotated[float, AfterValidator(_is_rate)]


class Columns(Strict):
    """Our name = their name. A list gives the names that the column has in different files."""

    claim_id: Names = ()
    accident_date: Names = ()
    report_date: Names = ()
    close_date: Names = ()
    policy_id: Names = ()
    limit: Names = ()
    date: Names = ()
    sequence: Names = ()
    paid: Names = ()
    cumulative_paid: Names = ()
    case_reserve: Names = ()
    case_reserve_change: Names = ()
    incurred: Names = ()
    status: Names = ()
    payment_type: Names = ()
    start_date: Names = ()
    end_date: Names = ()
    exposure: Names = ()

    @model_validator(mode="after")
    def _one_column_per_amount(self) -> Self:
        if self.paid and self.cumulative_paid:
            raise ValueError("map only one of paid and cumulative_paid")
        if sum(map(bool, (self.case_reserve, self.case_reserve_change, self.incurred))) > 1:
            raise ValueError("map only one of case_reserve, case_reserve_change and incurred")
        return self


class ControlTotal(Strict):
    """Figures from the finance system that the extract must match."""

    as_of: Day | None = None
    since: Day | None = None
    paid: float | None = None
    case_reserves: float | None = None
    claims: int | None = Field(None, ge=0)
    rows: int | None = Field(None, ge=0)
    tolerance: float = Field(0.0, ge=0)

    @model_validator(mode="after")
    def _has_a_figure(self) -> Self:
        if (self.paid, self.case_reserves, self.claims, self.rows) == (None,) * 4:
            raise ValueError("give at least one of paid, case_reserves, claims and rows")
        if self.since and self.as_of and self.since > self.as_of:
            raise ValueError("since must not be later than as_of")
        return self


class LedgerSettings(Strict):
    """The `[ledger]` table."""

    file: Files = ()
    claims: Files = ()
    transactions: Files = ()
    policies: Files = ()
    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = Field(None, pattern=r"^[\t -!#-~]$")
    decimal: Literal[".", ","] | None = None
    day_first: bool | None = None
    columns: Columns = Columns()
    covariates: Names | None = None
    categorical: Names = ()
    events: Names = ()
    segment: str | None = None
    closed_statuses: Names | None = None
    open_statuses: Names | None = None
    layout: Literal["auto", "loss-run", "transactions"] = "auto"
    balances_by: Literal["claim", "payment_type"] = "claim"
    opening_balances: Annotated[tuple[Day, ...], BeforeValidator(_as_list)] | None = None
    complete_from: Day | None = None
    fiscal_year_start: int = Field(1, ge=1, le=12)
    on_bad_rows: Literal["stop", "quarantine"] = "stop"
    control_totals: Annotated[tuple[ControlTotal, ...], BeforeValidator(_as_list)] = ()

    @model_validator(mode="after")
    def _one_layout(self) -> Self:
        if self.file and (self.claims or self.transactions):
            raise ValueError("give either file (one table) or claims and transactions (two)")
        return self


class Expectation(Strict):
    """A user's own rule: any Great Expectations expectation, with its arguments."""

    table: TableName
    type: str
    arguments: dict[str, Any] = Field(default_factory=dict)
    severity: Severity = "error"
    name: str | None = None


class Contract(Strict):
    """The `[contract]` table: changes to the built-in rules, and further ones."""

    severity: dict[str, Severity] = Field(default_factory=dict)
    expectations: tuple[Expectation, ...] = ()


class InflationSettings(Strict):
    """The `[inflation]` table."""

    index: dict[Day, Annotated[float, Field(gt=0)]] = Field(default_factory=dict)
    file: File | None = None
    future_rate: Rate | None = None
    future_rates: tuple[Rate, ...] | None = Field(None, min_length=1)

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.index and self.file:
            raise ValueError("give either index or file")
        if self.future_rate is not None and self.future_rates:
            raise ValueError("give either future_rate or future_rates")
        if (self.index or self.file) and self.future_rate is None and not self.future_rates:
            raise ValueError(
                "an index takes inflation out of the history, so give future_rate too "
                "(0 for a reserve in the prices of the valuation date)"
            )
        return self


class Exposure(Strict):
    """The `[exposure]` table: a file of exposures by year, in place of policies.

    `measure` is the column that holds them, or a column for each segment.
    """

    file: File
    year: str = "year"
    measure: str | Annotated[dict[str, str], Field(min_length=1)] = "exposure"


class Simulation(Strict):
    """The `[simulation]` table."""

    paths: int = Field(1000, ge=1, le=1_000_000)
    seed: int = Field(0, ge=0, lt=2**63)
    threads: int | None = Field(None, ge=1, le=1024)


class Settings(Strict):
    """Everything that a run needs besides its valuation date."""

    format: Literal[1] = 1
    ledger: LedgerSettings = LedgerSettings()
    contract: Contract = Contract()
    inflation: InflationSettings = InflationSettings()
    model: Recipe = Recipe()
    simulation: Simulation = Simulation()
    exposure: Exposure | None = None
    reinsurance: Treaty | None = None
    pricing: Pricing = Pricing()
    monthly: Monthly = Monthly()
    committee: Committee = Committee()

    @model_validator(mode="after")
    def _model_knows_the_priority(self) -> Self:
        priority = self.reinsurance.priority if self.reinsurance else None
        if priority is not None and self.model.odm.priority is None:
            odm = self.model.odm.model_copy(update={"priority": priority})
            # A validator must return the very object, which is frozen.
            object.__setattr__(self, "model", self.model.model_copy(update={"odm": odm}))
        return self


def settings_from(
    mapping: Mapping[str, Any], folder: Path | None = None, origin: str = "settings"
) -> Settings:
    """Settings from nested dictionaries. Paths are relative to `folder`, or to the current one."""
    return checked(Settings, mapping, folder, origin)


def checked(
    model: type[Model],
    mapping: Mapping[str, Any],
    folder: Path | None = None,
    origin: str = "settings",
) -> Model:
    """Build any settings model, with a `SettingsError` that names each mistake."""
    try:
        return model.model_validate(mapping, context={"folder": folder})
    except ValidationError as error:
        mistakes = dict.fromkeys(_explain(model, each) for each in error.errors())
        raise SettingsError("\n".join(f"{origin}: {each}" for each in mistakes)) from None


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


def _explain(model: type[BaseModel], error: ErrorDetails) -> str:
    keys = [key for key in error["loc"] if isinstance(key, str) and key != "[key]"]
    name = ".".join(keys)
    if error["type"] == "extra_forbidden":
        known = _setting_names(model)
        parent = tuple(keys[:-1])
        # A key that names no field is that of a dictionary, or the label of a union's member.
        while parent and not any(each[:-1] == parent for each in known):
            parent = parent[:-1]
        beside = [each[-1] for each in known if each[:-1] == parent]
        homes = [".".join(each[:-1]) for each in known if each[-1] == keys[-1] and each[:-1]]
        moved = f" Or move it under [{min(homes, key=len)}]." if homes else ""
        return f'"{name}" is not a setting. {suggest(keys[-1], beside)}{moved}'
    if error["type"] == "missing":
        return f'"{name}" is missing. Add it.'
    reason = error["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    reason = reason.replace("valid tuple", "list").rstrip(".")
    if isinstance(error["input"], Mapping):
        return f"[{name}]: {reason}." if name else f"{reason}."
    given = error["input"]
    shown = f'"{given[:80]}"' if isinstance(given, str) else str(given)[:80]
    return f"{name} = {shown}: {reason}."


def _setting_names(annotation: Any, parent: tuple[str, ...] = ()) -> list[tuple[str, ...]]:
    """The path of every setting below this type, through tables, lists and optional values."""
    if not (isinstance(annotation, type) and issubclass(annotation, BaseModel)):
        return [name for each in get_args(annotation) for name in _setting_names(each, parent)]
    names = []
    for key, field in annotation.model_fields.items():
        path = (*parent, field.alias or key)
        # A recipe may hold recipes, so the descent needs an end.
        names += [path, *(_setting_names(field.annotation, path) if len(path) < 6 else ())]
    return names
