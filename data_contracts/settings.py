"""The tables of `runoff.toml` that say where the ledger is, and what its columns mean."""

from datetime import date
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from runoff.data_contracts.sources import Source, as_source
from runoff.data_contracts.strict import Strict

SETTINGS_FILE = "runoff.toml"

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


class DataSettings(Strict):
    """All that reading and checking a ledger needs."""

    format: Literal[1] = 1
    ledger: LedgerSettings = LedgerSettings()
    contract: Contract = Contract()
    inflation: InflationSettings = InflationSettings()
    exposure: Exposure | None = None
