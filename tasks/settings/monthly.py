"""The `[monthly]` table of the settings."""

from datetime import datetime
from typing import Annotated
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo

from cronsim import CronSim, CronSimError
from pydantic import AfterValidator, Field

from runoff.data_contracts.sources import SettingsPath
from runoff.data_contracts.strict import Strict


def _is_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError('name a time zone such as "Europe/Brussels" or "UTC"') from None
    return name


def _is_cron(text: str) -> str:
    try:
        if len(text.split()) != 5:
            raise CronSimError
        CronSim(text, datetime.now())
    except CronSimError:
        raise ValueError(
            'write minute, hour, day, month and weekday, such as "0 6 3 * *"'
        ) from None
    return text


def web_address(text: str) -> str:
    """The text, if it is an address that a webhook can have."""
    parts = urlsplit(text)
    if parts.scheme not in ("http", "https") or not parts.hostname:
        raise ValueError("write an address that starts with https:// or http://")
    return text


def _is_name(text: str) -> str:
    if not (text[:1].isalnum() and all(each.isalnum() or each in "-_" for each in text)):
        raise ValueError('use letters, digits, - and _, such as "motor-injury"')
    return text


class Monthly(Strict):
    """The `[monthly]` table: where closes are kept, when they run, and what a failure does."""

    name: Annotated[str, Field(max_length=100), AfterValidator(_is_name)] | None = None
    folder: SettingsPath | None = None
    cron: Annotated[str, AfterValidator(_is_cron)] = "0 6 3 * *"
    timezone: Annotated[str, AfterValidator(_is_zone)] = "UTC"
    retries: int = Field(2, ge=0, le=10)
    retry_seconds: float = Field(10, ge=0, le=86_400)
    webhook: Annotated[str, AfterValidator(web_address)] | None = None
    stale_days: int = Field(20, ge=0, le=36_500)
