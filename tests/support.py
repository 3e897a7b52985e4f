"""Helpers that the tests share."""

import contextlib
import io
import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from unittest import mock

import pytest

from runoff.data_contracts.contract.validation import validate
from runoff.data_contracts.layouts.extract import extract_from_frames, read_extract
from runoff.models.portfolios.scenarios import generate
from runoff.tasks.settings.file import load_settings, settings_from

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def outside_data(name):
    """The folder of an outside data set; the test is skipped where it is absent."""
    folder = SHARED_DATA / name
    if not folder.is_dir():
        pytest.skip(f"the outside data set {name} is not beside the checkout")
    return folder


@cache
def outside_ledger(name):
    """The settings and the ledger of an outside data set."""
    settings = load_settings(outside_data(name))
    return settings, validate(read_extract(settings)).ledger


def ledger_of(claims, transactions=None, policies=None, **settings):
    """The ledger of these frames, under these tables of settings."""
    extract = extract_from_frames(settings_from(settings), claims, transactions, policies)
    return validate(extract).ledger


@cache
def generated_ledger(scenario="baseline", claims=3000, seed=0):
    """A generated portfolio, and its ledger."""
    portfolio = generate(scenario, claims, seed)
    return portfolio, ledger_of(**portfolio.tables, **portfolio.settings)


def generated_snapshot(scenario="baseline", claims=3000, seed=0):
    """A generated portfolio at its usual valuation date."""
    portfolio, ledger = generated_ledger(scenario, claims, seed)
    return ledger.as_of(portfolio.as_of)


@dataclass
class Finished:
    status: int
    out: str
    error: str


def run_command(*arguments):
    """Run the command line in this process, which spares each test the imports."""
    from runoff.cli import main

    out, error, status = io.StringIO(), io.StringIO(), 0
    with (
        mock.patch.object(sys, "argv", ["runoff", *map(str, arguments)]),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(error),
    ):
        try:
            main()
        except SystemExit as stop:
            status = stop.code or 0
    return Finished(status, out.getvalue(), error.getvalue())
