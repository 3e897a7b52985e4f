"""Which failures of a close are worth another try, and who is told of the rest."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import date
from typing import TypeVar

import httpx

from runoff.data_contracts.contract.findings import ContractError
from runoff.data_contracts.errors import InputError, ModelError, SettingsError
from runoff.tasks.closes.book import Book, NotArrivedError
from runoff.tasks.platform.progress import say
from runoff.tasks.settings.monthly import web_address

Result = TypeVar("Result")

WEBHOOK_FORMAT = 1
WEBHOOK_SECONDS = 20


def is_transient(error: BaseException) -> bool:
    """Whether the cause is a file, a network or a server that may be back in a while."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, ContractError | SettingsError | ModelError):
            return False
        if isinstance(cause, NotArrivedError | OSError | httpx.TransportError):
            return True
        if isinstance(cause, httpx.HTTPStatusError):
            return _is_temporary(cause.response.status_code)
        # MLflow's exceptions, known by their method so that an untracked run need not import it.
        if status := getattr(cause, "get_http_status_code", None):
            return _is_temporary(status())
        cause = cause.__cause__ or cause.__context__
    return False


def _is_temporary(status: int) -> bool:
    return status >= httpx.codes.INTERNAL_SERVER_ERROR or status == httpx.codes.TOO_MANY_REQUESTS


def with_retries(book: Book, attempt: Callable[[], Result]) -> Result:
    """Try again after a transient fault, waiting twice as long each time."""
    monthly = book.settings.monthly
    for number in range(monthly.retries):
        try:
            return attempt()
        except Exception as error:
            if not is_transient(error):
                raise
            wait = monthly.retry_seconds * 2**number
            say(f"Attempt {number + 1} failed; the next is in {wait:g} s. {error}")
        time.sleep(wait)
    return attempt()


@contextmanager
def reporting(book: Book | None, as_of: date | None) -> Iterator[None]:
    """Tell the webhook if the block fails. Without a book, only the environment names one."""
    try:
        yield
    except Exception as error:
        call_webhook(book, as_of, _kind(error))
        raise


def _kind(error: Exception) -> str:
    kinds = {ContractError: "contract", SettingsError: "settings", ModelError: "model"}
    kinds |= {NotArrivedError: "extract"}
    named = (name for kind, name in kinds.items() if isinstance(error, kind))
    usual = "input" if isinstance(error, InputError) else "error"
    return next(named, "unavailable" if is_transient(error) else usual)


def call_webhook(book: Book | None, as_of: date | None, kind: str) -> None:
    """Say which close failed, and how. The error's text may name claims, so it stays here."""
    address = os.environ.get("RUNOFF_WEBHOOK") or (book and book.settings.monthly.webhook)
    if not address:
        return
    which = (f" of {book.name}" if book else "") + (f" at {as_of}" if as_of else "")
    body = {
        "format": WEBHOOK_FORMAT,
        "text": f"The monthly close{which} failed ({kind}). See the run's log.",
        "name": book and book.name,
        "as_of": as_of and as_of.isoformat(),
        "kind": kind,
    }
    try:
        httpx.post(web_address(address), json=body, timeout=WEBHOOK_SECONDS).raise_for_status()
    except (httpx.HTTPError, httpx.InvalidURL, ValueError) as error:
        # The address is often a secret, and the error's text repeats it.
        say(f"Warning: the webhook could not be called ({type(error).__name__}).")
