"""Telling a loss run, which lists each claim at every evaluation, from a list of transactions."""

import re
from datetime import date

import polars as pl

from runoff.data_contracts.layouts.extract import Extract
from runoff.data_contracts.layouts.history import same_as_previous
from runoff.data_contracts.layouts.records import Records
from runoff.data_contracts.ledger import is_last_of_claim
from runoff.data_contracts.readers.headers import name_key

# The share of a loss run's rows whose claim is listed on the next date too. Less will do where a
# balance is listed again unchanged, since a list of transactions has no cause to do that.
_LISTED_AGAIN, _LISTED_AGAIN_UNCHANGED = 0.8, 0.5
_MOST_EVALUATIONS = 2_000
_EVALUATION_NAME = re.compile("eval|valuation|snapshot|^asof|^asat")


def evaluation_dates(events: pl.DataFrame, extract: Extract) -> tuple[date, ...]:
    """The dates of a loss run, or none if these ordered events are not one."""
    layout = extract.settings.ledger.layout
    if layout == "transactions" or (layout == "auto" and not extract.is_one_table):
        return ()
    days = events["date"].unique().sort()
    is_loss_run = layout == "loss-run" or (
        len(days) <= _MOST_EVALUATIONS
        and (_says_so(extract.claims, days) or _lists_claims_again(events, days))
    )
    return tuple(days) if is_loss_run else ()


def _says_so(records: Records, days: pl.Series) -> bool:
    """Balances with one date to a file, or with month ends under a name such as `eval_date`."""
    if "cumulative_paid" not in records.names[0]:
        return False
    if _EVALUATION_NAME.search(name_key(records.names[0]["date"])) and (
        (days == days.dt.month_end()).all()
    ):
        return True
    files = zip(records.tables, records.names, strict=True)
    return all(table.cells[names["date"]].n_unique() <= 1 for table, names in files)


def _lists_claims_again(events: pl.DataFrame, days: pl.Series) -> bool:
    listed = events.filter(~same_as_previous(["claim", "date"]))
    if len(days) < 2 or listed.height < 2 * len(days):
        return False
    number = pl.col("date").replace_strict(days, pl.int_range(len(days), eager=True))
    again = ~is_last_of_claim & (number.shift(-1) == number + 1)
    share = listed.select(again.filter(pl.col("date") < days[-1]).mean()).item()
    state = ("claim", "cumulative_paid", "case_reserve", "incurred", "is_open")
    is_unchanged = same_as_previous([name for name in state if name in listed.columns])
    if "cumulative_paid" in listed.columns and listed.select(is_unchanged.any()).item():
        return share >= _LISTED_AGAIN_UNCHANGED
    return share >= _LISTED_AGAIN
