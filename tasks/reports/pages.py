"""Rendering of pages: one self-contained file each, with users' text escaped."""

import math
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from runoff.tasks.reports.data_remarks import DataRemarks

NO_VALUE = "\N{EN DASH}"


def money(value: float | None, digits: int = 0) -> str:
    """A number with thousands separators, or a dash where there is none."""
    if value is None or not math.isfinite(value):
        return NO_VALUE
    return f"{value:z,.{digits}f}"


def percent(share: float | None, digits: int = 1, *, signed: bool = False) -> str:
    """A share as a percentage, or a dash where there is none."""
    if share is None or not math.isfinite(share):
        return NO_VALUE
    return f"{share:{'+' if signed else ''}z,.{digits}%}"


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("runoff.tasks.reports"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(money=money, percent=percent)
    environment.globals.update(data_remarks=DataRemarks.of)
    return environment


def render(template: str, **values: Any) -> str:
    """The page that this template makes of these values."""
    return _environment().get_template(template).render(**values)
