"""Small ledgers for tests, and ways to write and load them."""

from datetime import date

import polars as pl
import pytest

from runoff.data_contracts.contract import inspection, validation
from runoff.data_contracts.contract.suites import SuiteRunner
from runoff.data_contracts.layouts.extract import read_extract
from runoff.tasks.settings.file import load_settings

END = date(2021, 12, 31)
PAID = 14_484.81

CLAIMS = """\
claim_id,accident_date,report_date,close_date,region
007,2020-01-09,2020-01-25,2020-09-30,Zürich
7,2020-03-02,2020-04-01,,Genève
A-3,2020-11-20,2021-02-03,2021-06-15,Zürich
"""
TRANSACTIONS = """\
claim_id,date,paid,case_reserve
007,2020-02-14,1234.56,5000.5
007,2020-05-06,-250.25,4000
007,2020-09-30,500.5,0
7,2020-04-01,0,20000
7,2021-03-31,12000,9000.75
A-3,2021-06-15,1000,0
"""


def write(folder, settings=None, **tables):
    """A ledger folder with a CSV file for each table, given as text, bytes or a frame."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        text = table.write_csv() if isinstance(table, pl.DataFrame) else table
        (folder / f"{name}.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    if settings is not None:
        (folder / "runoff.toml").write_text(settings, encoding="utf-8")
    return folder


def load(folder, settings=None, **tables):
    """Write these tables, if any, and validate the folder."""
    return validation.validate(read_extract(load_settings(write(folder, settings, **tables))))


def sample(folder, settings=None, **tables):
    """The same for the sample ledger, with some of its tables replaced."""
    return load(folder, settings, **{"claims": CLAIMS, "transactions": TRANSACTIONS, **tables})


def digest(checked, as_of=END):
    return checked.ledger.as_of(as_of).digest()


def found(checked):
    """The message of each rule that failed."""
    return {finding.rule: finding.message for finding in checked.verdict.findings}


class _BoundsRunner(SuiteRunner):
    """Applies the same bounds without the library, which takes half a second for each ledger."""

    def _run(self, name, frame, expectations):
        failures = {}
        for each in expectations:
            values = frame[each.column]
            least = float("-inf") if each.min_value is None else each.min_value
            most = float("inf") if each.max_value is None else each.max_value
            if len(outside := (~values.is_between(least, most)).arg_true()):
                failures[each.meta["rule"]] = {"unexpected_index_list": outside.to_list()}
        return failures


@pytest.fixture(scope="module")
def quick_gate():
    """For tests of reading. The tests of the contract itself use Great Expectations."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(inspection, "SuiteRunner", _BoundsRunner)
        yield
