"""Linking claims to their policies, and reading a table of exposures as if it were policies."""

import polars as pl

from runoff.data_contracts.errors import SettingsError, suggest
from runoff.data_contracts.layouts.covariates import as_levels
from runoff.data_contracts.readers.amounts import read_numbers
from runoff.data_contracts.readers.headers import name_key
from runoff.data_contracts.readers.tables import Table, read_table
from runoff.data_contracts.settings import Exposure, LedgerSettings

POLICY_COLUMNS = ("policy_id", "start_date", "end_date", "exposure")


def policy_rows(claims: pl.DataFrame, policies: pl.DataFrame) -> pl.Series:
    """For each claim, the row of its policy that covered the accident's day, or null."""
    wanted = claims.select("policy_id", "accident_date").with_row_index("position")
    terms = policies.select("policy_id", "start_date", "end_date").with_row_index("row")
    covering = wanted.join(terms, on="policy_id").filter(
        pl.col("accident_date").is_between("start_date", "end_date")
    )
    # Rows are in order of their start, so where terms overlap the later one counts.
    latest = covering.group_by("position").agg(pl.col("row").max())
    return wanted.join(latest, on="position", how="left", maintain_order="left")["row"]


def with_policy_covariates(
    claims: pl.DataFrame, covariates: pl.DataFrame, policies: pl.DataFrame
) -> pl.DataFrame:
    """The claims' covariates, then those of their policies that they do not have themselves."""
    taken = {name_key(name) for name in (*covariates.columns, *POLICY_COLUMNS)}
    names = [name for name in policies.columns if name_key(name) not in taken]
    if not names:
        return covariates
    rows = policy_rows(claims, policies)
    return pl.DataFrame([*covariates, *(policies[name].gather(rows) for name in names)])


def read_exposures(
    exposure: Exposure, ledger: LedgerSettings, covariates: pl.DataFrame
) -> pl.DataFrame:
    """A policy for each year and each combination of the claims' covariates that the file has."""
    measures = exposure.measure if isinstance(exposure.measure, dict) else {"": exposure.measure}
    table = read_table(
        exposure.file,
        (exposure.year, *measures.values()),
        usual_name="exposures",
        encoding=ledger.encoding,
        separator=ledger.separator,
    )
    table.require_rows("Export it again.")
    year = _numbers(table, exposure.year, ledger)
    is_year = year.is_between(1900, 2200) & (year == year.round())
    table.refuse(~is_year.fill_null(False), year.name, "a year such as 2019")
    keys = [
        _key(table, column, covariate, ledger)
        for covariate in covariates
        if (column := table.find(covariate.name))
    ]
    segment = _segment(exposure, ledger, covariates)
    parts = []
    for name, measure in measures.items():
        amount = _numbers(table, measure, ledger)
        table.refuse(amount.fill_null(-1) < 0, amount.name, "an exposure from 0 up")
        start = pl.date(pl.lit(year).cast(pl.Int32), ledger.fiscal_year_start, 1)
        part = pl.select(*keys, start_date=start, exposure=amount)
        if segment and segment in part.columns:
            part = part.filter(pl.col(segment) == name)
        parts.append(part.with_columns(pl.lit(name).alias(segment)) if segment else part)
    rows = pl.concat(parts).sort(pl.all())
    by = [name for name in rows.columns if name not in POLICY_COLUMNS]
    rows = rows.group_by(*by, "start_date", maintain_order=True).agg(pl.col("exposure").sum())
    label = [pl.col(name).cast(pl.String).fill_null("") for name in by]
    return rows.select(
        pl.concat_str(*label, pl.col("start_date").dt.year(), separator=" / ").alias("policy_id"),
        "start_date",
        pl.col("start_date").dt.offset_by("1y").dt.offset_by("-1d").alias("end_date"),
        "exposure",
        *by,
    ).sort("policy_id")


def _numbers(table: Table, name: str, ledger: LedgerSettings) -> pl.Series:
    return read_numbers(table, table.column(name), ledger.decimal)


def _key(table: Table, column: str, covariate: pl.Series, ledger: LedgerSettings) -> pl.Series:
    """A column of the file, with the name and the type that it has among the claims."""
    if covariate.dtype == pl.String:
        return as_levels(table.cells[column]).alias(covariate.name)
    return _numbers(table, column, ledger).alias(covariate.name)


def _segment(exposure: Exposure, ledger: LedgerSettings, covariates: pl.DataFrame) -> str | None:
    """The covariate that holds the segment, if each segment has a measure of its own."""
    if not isinstance(exposure.measure, dict):
        return None
    if not ledger.segment:
        raise SettingsError(
            "[exposure] measure lists segments, but [ledger] names no segment. Name one, or give "
            "one column as the measure."
        )
    name = next(each for each in covariates.columns if name_key(each) == name_key(ledger.segment))
    segments = covariates[name].drop_nulls().unique().sort().to_list()
    if unknown := sorted(set(exposure.measure) - set(segments)):
        raise SettingsError(
            f'[exposure] measure names "{unknown[0]}", which is no segment of the claims. '
            f"{suggest(unknown[0], segments)}"
        )
    return name
