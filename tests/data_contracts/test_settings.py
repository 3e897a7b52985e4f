"""The settings file, and inflation."""

from datetime import date

import pytest
from ledgers import CLAIMS, END, TRANSACTIONS, sample, write

from runoff.data_contracts.errors import InputError, SettingsError
from runoff.tasks.settings.file import load_settings

pytestmark = pytest.mark.usefixtures("quick_gate")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[ledgr]", 'Did you mean "ledger"'),
        ("ledger.dayfirst = true", 'Did you mean "day_first"'),
        ('ledger.columns.cumulative_payd = "x"', 'Did you mean "cumulative_paid"'),
        ('model.layers = [{ name = "size", covariats = [] }]', 'Did you mean "covariates"'),
        ('ledger.claims = { path = "a", shet = "b" }', 'Did you mean "sheet"'),
        ("ledger.columns.day_first = true", r"move it under \[ledger\]"),
        ('ledger.on_bad_rows = "skip"', "'stop' or 'quarantine'"),
        ("ledger.fiscal_year_start = 13", "fiscal_year_start = 13"),
        ("ledger.complete_from = 2011", "write a date"),
        ('ledger.columns = { paid = "a", cumulative_paid = "b" }', "only one of"),
        ('ledger.columns.close_date = "close_dat"', 'Did you mean "close_date"'),
        ('contract.severity.repeated_paymnt = "error"', 'Did you mean "repeated_payment"'),
        ('contract.severity.unknown_claim = "warning"', "must stay an error"),
        ("inflation.future_rate = 3", "0.03 for 3%"),
        ("inflation.index = { 2020-01-01 = 100 }", "give future_rate too"),
        ("format = 2", "format = 2"),
        ("[ledger", "not valid TOML"),
    ],
)
def test_a_mistake_is_refused_with_its_remedy(tmp_path, text, message):
    with pytest.raises(SettingsError, match=message):
        sample(tmp_path, text)


def test_paths_are_relative_to_the_settings_file(tmp_path):
    write(tmp_path / "data", c=CLAIMS)
    (tmp_path / "other.toml").write_text('ledger.claims = "data/c.csv"', encoding="utf-8-sig")
    settings = load_settings(tmp_path / "other.toml")
    assert settings.ledger.claims[0].path == tmp_path / "data" / "c.csv"
    assert (settings.simulation.paths, settings.simulation.seed) == (1000, 0)


def test_a_folder_must_hold_exactly_one_file_of_claims(tmp_path):
    with pytest.raises(SettingsError, match="runoff init"):
        load_settings(tmp_path)
    (write(tmp_path, claims=CLAIMS, transactions=TRANSACTIONS) / "claims.parquet").touch()
    with pytest.raises(SettingsError, match=r"both claims\.csv and claims\.parquet"):
        load_settings(tmp_path)


@pytest.mark.parametrize(
    "index", ['file = "cpi.csv"', "index = { 2020-02-14 = 80, 2021-12-31 = 100, 2022-12-31 = 500 }"]
)
def test_an_index_restates_history_to_the_valuation_date(tmp_path, index):
    cpi = "Month;CPI\n14.02.2020;80,0\n31.12.2021;100,0\n31.12.2022;500,0\n"
    ledger = sample(tmp_path, f"[inflation]\n{index}\nfuture_rates = [0.05, 0.02]", cpi=cpi).ledger
    assert ledger.as_of(END).transactions["restated"][0] == pytest.approx(1234.56 * 100 / 80)
    assert ledger.inflation.future_rates == (0.05, 0.02)


def test_an_index_that_is_short_or_broken_is_reported(tmp_path):
    settings = '[inflation]\nfile = "cpi.csv"\nfuture_rate = 0'
    checked = sample(tmp_path, settings, cpi="date,index\n2020-12-31,100\n")
    assert sum("inflation index" in each for each in checked.warnings(date(2021, 6, 15))) == 2
    with pytest.raises(InputError, match=r'cpi\.csv, row 3, column "index"'):
        sample(tmp_path, settings, cpi="date,index\n2020-12-31,100\n2021-12-31,0\n")
