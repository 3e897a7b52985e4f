"""The flow that a schedule starts. Deployments name it by module path, so it must not move."""

from datetime import date
from pathlib import Path
from typing import Any

import prefect
from prefect.runtime import flow_run

from runoff.data_contracts.errors import InputError
from runoff.flows.monthly import close
from runoff.tasks.closes import faults
from runoff.tasks.closes.book import last_month_end, month_end_by, open_book
from runoff.tasks.closes.terminal import close_summary


def _report_crash(flow: Any, flow_run: Any, state: Any) -> None:
    """A run that was killed cannot call the webhook, so the worker does."""
    try:
        book = open_book(Path(flow_run.parameters["settings"]))
    except InputError:
        book = None
    faults.call_webhook(book, None, "crashed")


@prefect.flow(
    name="monthly-close", persist_result=False, log_prints=True, on_crashed=[_report_crash]
)
def monthly_close(settings: str, timezone: str = "UTC", as_of: date | None = None) -> None:
    """Close each month that is due at the scheduled time. With `as_of`, close that month again."""
    # The scheduled time and not the clock, so that a late run values the month it was meant for.
    last = month_end_by(as_of) if as_of else last_month_end(timezone, flow_run.scheduled_start_time)
    with faults.reporting(None, last):
        book = open_book(Path(settings))
    with prefect.get_client(sync_client=True) as client:
        client.set_flow_run_name(flow_run.id, f"Close {book.name} up to {last}")
    for revision in close(book, last, catch_up=as_of is None, tracked=True):
        print(close_summary(revision))
