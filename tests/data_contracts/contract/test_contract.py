"""The rules, run by Great Expectations itself, and the reconciliation."""

import json
from datetime import date
from pathlib import Path

import pytest
from ledgers import CLAIMS, END, PAID, TRANSACTIONS, found, sample, write

from runoff.data_contracts.contract import rules
from runoff.data_contracts.contract.findings import ContractError
from runoff.data_contracts.contract.suites import great_expectations
from runoff.data_contracts.errors import SettingsError
from runoff.data_contracts.layouts.extract import read_extract
from runoff.tasks.settings.file import load_settings
from runoff.tasks.validation import QUALITY_FILES, check, quality_files

QUARANTINE = '[ledger]\non_bad_rows = "quarantine"\n'
BROKEN = {
    "claims": CLAIMS
    + (
        "early,2020-05-01,2020-04-01,,x\n"
        "twice,2020-01-01,2020-01-01,,x\n"
        "twice,2020-01-01,2020-01-01,,y\n"
    )
    + (
        "year,2020,2020-01-01,,x\n"
        ",2020-01-01,2020-01-01,,x\n"
        "shut,2020-01-01,2020-02-01,2020-01-15,x\n"
    ),
    "transactions": TRANSACTIONS
    + (
        "early,2020-06-01,100.01,\n"
        "=1+1,2020-06-01,20,\n"
        "7,2020-06-01,<b>x</b>,\n"
        "7,,3,\n"
        "7,2019-01-01,0.5,\n"
        "7,2020-07-01,NA,\n"
    ),
}
REJECTED = [
    ("claims.csv", 5, "report_before_accident"),
    ("claims.csv", 6, "claim_repeated"),
    ("claims.csv", 7, "claim_repeated"),
    ("claims.csv", 8, "accident_date_unreadable"),
    ("claims.csv", 9, "claim_id_missing"),
    ("claims.csv", 10, "close_before_report"),
    ("transactions.csv", 8, "claim_rejected"),
    ("transactions.csv", 9, "unknown_claim"),
    ("transactions.csv", 10, "paid_unreadable"),
    ("transactions.csv", 11, "date_missing"),
    ("transactions.csv", 12, "transaction_before_accident"),
    ("transactions.csv", 13, "paid_unreadable"),
]


@pytest.fixture(scope="module")
def quarantined(tmp_path_factory):
    return sample(tmp_path_factory.mktemp("broken"), QUARANTINE, **BROKEN)


def test_a_broken_ledger_stops_with_every_row_listed(tmp_path):
    with pytest.raises(ContractError) as stop:
        check(read_extract(load_settings(write(tmp_path, **BROKEN))))
    assert stop.value.rejected.select("file", "row", "rule").rows() == REJECTED
    message = str(stop.value)
    assert (
        'claims.csv: 1 row has a report date before the accident date (row 5, claim "early", '
        'column "report_date"' in message
    )
    assert 'on_bad_rows = "quarantine"' in message
    (kept,) = (tmp_path / "runoff-home" / "rejected").iterdir()
    assert str(kept) in message
    assert "'=1+1 | 2020-06-01 | 20" in kept.read_text()


def test_quarantine_goes_on_and_reconciles_what_it_left_out(quarantined):
    assert quarantined.rejected.select("file", "row", "rule").rows() == REJECTED
    assert quarantined.ledger.as_of(END).paid_to_date == pytest.approx(PAID)
    figures = quarantined.reconcile(date(2020, 12, 31)).as_dict()
    assert figures["paid"] == {
        "read": 14_608.32,
        "used": 1_484.81,
        "after": 13_000,
        "quarantined": 123.51,
    }
    assert figures["rows"] == {
        "claims": {"read": 9, "used": 2, "after": 1, "quarantined": 6},
        "transactions": {"read": 12, "used": 4, "after": 2, "quarantined": 6},
    }
    assert "after the ledger's last date, 2021-06-15" in quarantined.warnings(END)[0]


def test_the_quality_files_keep_text_as_text_and_hold_loadable_suites(quarantined):
    files = quality_files(quarantined, END)
    assert tuple(files) == QUALITY_FILES
    assert "&lt;b&gt;x&lt;/b&gt;" in files["quality.html"]
    assert "<b>x</b>" not in files["quality.html"]
    assert "123.51" in files["quality.html"]
    suites = [
        great_expectations().ExpectationSuite(**each)
        for each in json.loads(files["contract.json"])["suites"]
    ]
    assert [suite.name for suite in suites] == ["claims", "transactions", "history"]
    assert "report_before_accident" in [each.column for each in suites[0].expectations]


def test_a_rejected_balance_is_left_out_only_if_no_later_one_makes_it_good(tmp_path):
    rows = (
        "claim_id,date,cumulative_paid,status\n"
        "7,2020-05-01,10,?\n"
        "7,2020-06-01,30,open\n"
        "7,2020-07-01,70,?\n"
        "lost,2020-07-01,5,open\n"
    )
    paid = sample(tmp_path, QUARANTINE, transactions=rows).reconcile(END).paid
    assert (paid.read, paid.used, paid.quarantined) == (75, 30, 45)


def test_more_failing_values_than_the_library_samples_are_all_listed(tmp_path):
    days = [date.fromordinal(730_000 + number) for number in range(300)]
    rows = "".join(f"7,{day},1,\n" for day in days)
    assert sample(tmp_path, QUARANTINE, transactions=TRANSACTIONS + rows).rejected.height == 300


def test_policies_are_checked_and_referred_to(tmp_path):
    claims = CLAIMS.replace("region", "policy_id").replace("Zürich", "P1")
    policies = (
        "policy_id,start_date,end_date,power\n"
        "P1,2020-01-01,2020-06-30,90\n"
        "P2,2020-05-01,2020-04-01,70\n"
    )
    checked = sample(tmp_path, QUARANTINE, claims=claims, policies=policies)
    assert {"end_before_start", "unknown_policy", "outside_cover"} <= set(found(checked))
    assert checked.ledger.policies.rows() == [
        ("P1", date(2020, 1, 1), date(2020, 6, 30), pytest.approx(182 / 365.25), 90)
    ]


def test_a_user_adds_rules_and_raises_a_severity(tmp_path):
    settings = f"""{QUARANTINE}
[[contract.expectations]]
table = "transactions"
type = "expect_column_values_to_be_between"
arguments = {{ column = "paid", max_value = 10000 }}
name = "authority"
[[contract.expectations]]
table = "claims"
type = "expect_column_values_to_be_between"
arguments = {{ column = "accident_date", min_value = 2020-02-01 }}
severity = "warning"
"""
    checked = sample(tmp_path, settings)
    assert checked.rejected.select("row", "rule", "value").rows() == [(6, "authority", "12000")]
    assert (
        'row 2, claim "007"' in found(checked)["expect_column_values_to_be_between_accident_date"]
    )
    with pytest.raises(ContractError, match="before the claim's report date"):
        sample(
            tmp_path,
            'contract.severity.transaction_before_report = "error"',
            transactions=TRANSACTIONS + "A-3,2020-12-01,5,\n",
        )


def test_a_failed_rule_on_a_whole_table_cannot_be_quarantined(tmp_path):
    rule = (
        "[[contract.expectations]]\n"
        'table = "claims"\n'
        'type = "expect_table_row_count_to_be_between"\n'
        "arguments.min_value = 10"
    )
    with pytest.raises(ContractError, match="found 3"):
        sample(tmp_path, QUARANTINE + rule)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ('type = "expect_column_values_to_be_betwen"', 'mean "expect_column_values_to_be_between"'),
        ('type = "expect_column_values_to_be_null"\narguments.column = "regoin"', 'mean "region"'),
        ('type = "expect_column_values_to_be_null"\narguments.colum = "region"', 'mean "column"'),
        ('type = "expect_column_values_to_be_null"', "wrong arguments"),
        (
            'type = "expect_column_mean_to_be_between"\narguments = '
            '{column = "region", min_value = 1}',
            "could not be run",
        ),
    ],
)
def test_a_mistake_in_a_user_s_rule_is_explained(tmp_path, rule, message):
    with pytest.raises(SettingsError, match=message):
        sample(tmp_path, f'[[contract.expectations]]\ntable = "claims"\n{rule}')


def test_control_totals_must_match_to_the_cent(tmp_path):
    totals = (
        "[[ledger.control_totals]]\n"
        "as_of = 2020-12-31\n"
        "paid = %s\n"
        "claims = 2\n"
        "rows = 4\n"
        "case_reserves = 20000"
    )
    controls = sample(tmp_path, totals % "1484.81").reconcile(END).controls
    assert [each.matches for each in controls] == [True] * 4
    with pytest.raises(ContractError, match=r"paid to 2020-12-31 is 1,484\.82.*-0\.01"):
        sample(tmp_path, QUARANTINE + totals % "1484.82")


def test_the_manual_lists_every_rule():
    manual = (Path(__file__).parents[3] / "docs" / "validation.md").read_text(encoding="utf-8")
    named = [name for name in rules.NAMES if not name.endswith(("_unreadable", "_missing"))]
    assert [name for name in named if f"`{name}`" not in manual] == []
