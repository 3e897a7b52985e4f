"""What each layout means, and that nothing later reaches a snapshot."""

from datetime import date, timedelta

import polars as pl
import pytest
from ledgers import CLAIMS, END, TRANSACTIONS, digest, found, load, sample
from support import outside_data

from runoff.data_contracts.contract.findings import ContractError
from runoff.data_contracts.contract.validation import validate
from runoff.data_contracts.errors import InputError
from runoff.data_contracts.layouts.extract import read_extract
from runoff.tasks.settings.file import load_settings

pytestmark = pytest.mark.usefixtures("quick_gate")

LOSS_RUN = """\
date,claim_id,accident_date,report_date,kind,status,cumulative_paid,incurred
2020-06-30,steady,2020-01-10,2020-01-20,medical,open,100.1,500
2020-12-31,steady,2020-01-10,2020-01-20,medical,closed,300.3,300.3
2021-06-30,steady,2020-01-10,2020-01-20,medical,reopened,300.3,900
2021-12-31,steady,2020-01-10,2020-01-20,medical,open,250.3,900
2020-06-30,changes,2020-02-10,2020-02-20,medical,open,0,50
2020-12-31,changes,2020-02-10,2020-02-20,medical,open,10,50
2021-06-30,changes,2020-02-01,2020-02-20,indemnity,open,20,50
2021-12-31,changes,2020-02-01,2020-02-20,indemnity,open,30,50
2020-06-30,vanishes,2020-03-10,2020-03-20,medical,open,5,50
2020-12-31,vanishes,2020-03-10,2020-03-20,medical,open,70,80
2021-06-30,late,2020-04-10,2020-08-20,medical,open,1,2
2021-12-31,late,2020-04-10,2020-08-20,medical,open,2,2
"""


def state(checked, claim, as_of=END):
    snapshot = checked.ledger.as_of(as_of)
    rows = pl.DataFrame([*snapshot.claims, *snapshot.covariates]).filter(claim_id=claim)
    return rows.row(0, named=True) if rows.height else None


def test_a_loss_run_gives_the_values_known_at_each_date(tmp_path):
    checked = load(tmp_path, claims=LOSS_RUN)
    then = date(2020, 12, 31)
    assert len(checked.ledger.evaluation_dates) == 4
    assert (state(checked, "changes", then)["kind"], state(checked, "changes")["kind"]) == (
        "medical",
        "indemnity",
    )
    assert state(checked, "changes", then)["accident_date"] == date(2020, 2, 10)
    assert state(checked, "late", then) is None
    assert state(checked, "late")["report_date"] == date(2021, 1, 1)
    assert (
        state(checked, "vanishes")["paid_to_date"],
        state(checked, "vanishes")["case_reserve"],
    ) == (70, 10)
    assert [state(checked, "steady", day)["is_open"] for day in (then, END)] == [False, True]
    assert {"listed_late", "missing_from_evaluation"} <= set(found(checked))
    assert "1 with recoveries, 1 reopened" in checked.warnings(END)[-1]
    assert "no evaluation date" in checked.warnings(date(2021, 3, 31))[0]


def test_differences_of_balances_carry_no_float_noise(tmp_path):
    steady = load(tmp_path, claims=LOSS_RUN).ledger.transactions.filter(claim=2)
    assert steady["paid"].to_list() == [100.1, 200.2, 0, -50]
    assert steady["case_reserve"].to_list() == [399.9, 0, 599.7, 649.7]
    large = (
        "claim_id,date,cumulative_paid\n7,2020-05-01,91234567890.12\n7,2020-06-01,91234567890.15"
    )
    assert 0.03 in sample(tmp_path, transactions=large).ledger.transactions["paid"]


@pytest.mark.parametrize("day", ["2020-06-30", "2020-12-31", "2021-06-30"])
def test_later_evaluations_change_nothing(tmp_path, day):
    header, *rows = LOSS_RUN.splitlines(keepends=True)
    cut = header + "".join(row for row in reversed(rows) if row[:10] <= day)
    as_of = date.fromisoformat(day)
    assert digest(load(tmp_path, claims=cut), as_of) == digest(
        load(tmp_path, claims=LOSS_RUN), as_of
    )


def test_a_missed_evaluation_carries_paid_forward(tmp_path):
    rows = [row for row in LOSS_RUN.splitlines() if not row.startswith("2020-12-31,steady")]
    unchanged = "\n".join(rows).replace("indemnity,open,30", "indemnity,open,20")
    checked = load(tmp_path, claims=unchanged)
    assert checked.ledger.evaluation_dates
    assert state(checked, "steady", date(2020, 12, 31))["paid_to_date"] == 100.1
    assert state(checked, "steady")["paid_to_date"] == pytest.approx(250.3)


def test_a_run_of_few_claims_is_known_by_its_date_column_and_lost_zeros_are_noticed(tmp_path):
    run = """Eval Date,claim_id,accident_date,report_date,cumulative_paid
2020-06-30,007,2020-01-01,2020-01-01,5
2020-12-31,7,2020-01-01,2020-01-01,9
"""
    checked = load(tmp_path, 'ledger.columns.date = "Eval Date"', claims=run)
    assert len(checked.ledger.evaluation_dates) == 2
    assert '"007" and "7"' in found(checked)["similar_ids"]


def test_a_closing_date_in_a_loss_run_counts_from_its_row(tmp_path):
    run = """date,claim_id,accident_date,report_date,close_date,cumulative_paid
2020-06-30,1,2020-01-01,2020-01-01,,5
2020-12-31,1,2020-01-01,2020-01-01,2020-05-01,5
2021-06-30,1,2020-01-01,2020-01-01,,9
"""
    checked = load(tmp_path, 'ledger.layout = "loss-run"', claims=run)
    days = (date(2020, 12, 30), date(2020, 12, 31), END)
    assert [state(checked, "1", day)["is_open"] for day in days] == [True, False, True]


def test_balances_of_each_head_of_damage_need_their_setting(tmp_path):
    run = """\
date,claim_id,accident_date,report_date,payment_type,status,cumulative_paid,case_reserve
2020-06-30,1,2020-01-01,2020-01-01,injury,open,100,900
2020-06-30,1,2020-01-01,2020-01-01,legal,open,10,40
2020-12-31,1,2020-01-01,2020-01-01,injury,open,400,600
2020-12-31,1,2020-01-01,2020-01-01,legal,closed,30,0
"""
    assert "balances_look_per_type" in found(load(tmp_path, claims=run))
    with pytest.raises(ContractError, match="balances_by"):
        load(tmp_path, 'ledger.layout = "loss-run"')
    checked = load(tmp_path, '[ledger]\nlayout = "loss-run"\nbalances_by = "payment_type"')
    claim = state(checked, "1")
    assert (claim["paid_to_date"], claim["case_reserve"], claim["is_open"]) == (430, 600, True)
    assert checked.reconcile(END).paid.read == 430


def test_one_row_a_claim_with_open_claims_that_have_paid_nothing(tmp_path):
    rows = (
        "claim_id,accident_date,report_date,Closed,Cost\n"
        "1,2020-01-01,2020-02-01,2020-09-01,50\n"
        "2,2020-03-01,2020-04-01,,\n"
    )
    settings = '[ledger.columns]\nclose_date = "Closed"\ndate = "Closed"\npaid = "Cost"'
    checked = load(tmp_path, settings, claims=rows)
    assert checked.ledger.evaluation_dates == ()
    assert state(checked, "1", date(2020, 2, 1))["paid_to_date"] == 0
    assert checked.ledger.as_of(END).claims.select("paid_to_date", "is_open").rows() == [
        (50, False),
        (0, True),
    ]
    with pytest.raises(ContractError, match="no date"):
        load(tmp_path, claims=rows.replace(",,\n", ",,75\n"))


def test_claims_alone_load(tmp_path):
    checked = load(tmp_path, claims=CLAIMS)
    assert checked.ledger.as_of(END).claims["is_open"].to_list() == [False, True, False]
    assert checked.reconcile(END).paid.read == 0


def test_reserve_changes_in_months_without_payment_stay_aligned(tmp_path):
    changes = (
        "claim_id,date,paid,case_reserve_change\n"
        "7,2020-04-01,,900\n"
        "7,2020-05-01,100,-100\n"
        "7,2020-06-01,NA,50\n"
    )
    incurred = (
        "claim_id,date,cumulative_paid,incurred\n"
        "7,2020-04-01,,900\n"
        "7,2020-05-01,100,900\n"
        "7,2020-06-01,,950\n"
    )
    for rows in (changes, incurred):
        own = sample(tmp_path, transactions=rows).ledger.transactions.filter(claim=1)
        assert own.select("paid", "case_reserve").rows() == [(0, 900), (100, 800), (0, 850)]


def test_payments_and_balances_under_each_other_s_name_are_warned_of(tmp_path):
    def ledger(name, amounts):
        rows = [f"7,2020-05-{day:02},{amount}" for day, amount in enumerate(amounts, start=1)]
        return found(sample(tmp_path, transactions="\n".join([f"claim_id,date,{name}", *rows])))

    rising, mixed = range(10, 200, 10), [50, 10] * 10
    assert "never falls" in ledger("paid", rising)["paid_looks_cumulative"]
    assert "cumulative_paid_falls" in ledger("cumulative_paid", mixed)
    assert "paid_is_negative" in ledger("paid", [-5, -9])
    assert "paid_looks_cumulative" not in ledger("paid", mixed)
    assert "cumulative_paid_falls" not in ledger("cumulative_paid", rising)


def test_today_s_status_on_every_row_is_warned_of_or_made_an_error(tmp_path):
    rows = [
        f"{claim},2021-0{month}-01,{10 - month},closed"
        for claim in ("007", "7", "A-3")
        for month in (3, 4)
    ]
    text = "\n".join(["claim_id,date,paid,status", *rows])
    assert "status_never_changes" in found(sample(tmp_path, transactions=text))
    with pytest.raises(ContractError, match="today's status"):
        load(tmp_path, 'contract.severity.status_never_changes = "error"')


def test_slips_of_the_keyboard_are_warned_of(tmp_path):
    usual = "".join(f"7,2020-05-01,{amount},\n" for amount in range(100, 300))
    slips = "7,2120-05-01,5,\n7,2020-06-01,9000000,\n7,2020-06-02,,\n7,2020-06-03,1,-50\n"
    claims = CLAIMS.replace("2020-03-02", "1920-03-02")
    assert set(
        found(sample(tmp_path, claims=claims, transactions=TRANSACTIONS + usual + slips))
    ) == {
        "stray_date",
        "outsize_payment",
        "empty_amount",
        "negative_case_reserve",
        "very_late_report",
    }


def test_two_identical_payments_both_count(tmp_path):
    checked = sample(tmp_path, transactions=TRANSACTIONS + "A-3,2021-06-15,1000,0\n")
    assert state(checked, "A-3")["paid_to_date"] == 2000
    assert "row 8" in found(checked)["repeated_payment"]


@pytest.mark.parametrize("table", ["claims", "transactions", "loss run"])
@pytest.mark.parametrize("with_header", [True, False])
def test_an_extract_appended_twice_stops_even_under_quarantine(tmp_path, table, with_header):
    text = {"claims": CLAIMS, "transactions": TRANSACTIONS, "loss run": LOSS_RUN}[table]
    twice = text + (text if with_header else text.split("\n", 1)[1])
    tables = (
        {"claims": twice}
        if table == "loss run"
        else {"claims": CLAIMS, "transactions": TRANSACTIONS, table: twice}
    )
    with pytest.raises(ContractError, match="appended twice"):
        load(tmp_path, 'ledger.on_bad_rows = "quarantine"', **tables)


def test_a_row_before_the_report_date_makes_the_claim_known(tmp_path):
    checked = sample(tmp_path, transactions=TRANSACTIONS + "A-3,2020-12-01,5,\n")
    assert state(checked, "A-3", date(2020, 12, 1))["report_date"] == date(2020, 12, 1)
    assert state(checked, "A-3", date(2020, 11, 30)) is None
    assert "transaction_before_report" in found(checked)


def test_recoveries_nil_claims_and_late_payments_are_kept_and_counted(tmp_path):
    rows = TRANSACTIONS.replace("A-3,2021-06-15,1000,0", "007,2021-01-15,40,")
    checked = sample(tmp_path, transactions=rows)
    assert state(checked, "007")["paid_to_date"] == pytest.approx(1524.81)
    assert (
        "1 with recoveries, 1 closed without payment, 1 paid after closing"
        in checked.warnings(END)[-1]
    )


@pytest.mark.parametrize(
    ("header", "rows", "is_guessed"),
    [
        ("date", ["2020-04-01,0,9", "2020-05-01,0,70", "2020-05-01,0,30", "2020-06-01,1,"], False),
        ("date", ["2020-06-01,1,", "2020-05-01,0,30", "2020-05-01,0,70", "2020-04-01,0,9"], False),
        ("date", ["2020-05-01 16:00,0,30", "2020-05-01 9:00,0,70"], False),
        ("date,sequence", ["2020-05-01,10,0,30", "2020-05-01,9,0,70"], False),
        ("date", ["2020-06-01,1,", "2020-04-01,0,9", "2020-05-01,40,30", "2020-05-01,0,70"], True),
    ],
    ids=["file order", "newest first", "timestamp", "sequence", "content"],
)
def test_the_last_balance_of_a_day_is_found(tmp_path, header, rows, is_guessed):
    text = "\n7,".join([f"claim_id,{header},paid,case_reserve", *rows])
    checked = sample(tmp_path, transactions=text)
    assert state(checked, "7")["case_reserve"] == 30
    assert ("same_day_order" in found(checked)) == is_guessed


def test_a_migrated_claim_starts_from_an_opening_balance(tmp_path):
    claims = (
        "claim_id,accident_date,report_date\n"
        "a,2012-01-01,2012-02-01\n"
        "b,2013-01-01,2013-02-01\n"
        "c,2019-12-01,2019-12-20\n"
    )
    rows = (
        "claim_id,date,cumulative_paid\n"
        "a,2020-01-01,9000\n"
        "b,2020-01-01,7000\n"
        "c,2020-01-01,5\n"
        "a,2020-05-01,9100\n"
    )

    def observed_from(settings=""):
        snapshot = load(tmp_path, settings, claims=claims, transactions=rows).ledger.as_of(END)
        assert snapshot.paid_to_date == 16_105
        return snapshot.claims["observed_from"].to_list()

    day = date(2020, 1, 1)
    assert observed_from() == [day, day, None]
    assert observed_from("ledger.opening_balances = []") == [None] * 3
    assert observed_from("ledger.opening_balances = 2020-01-01") == [day] * 3


def many_claims(count, **covariates):
    days = pl.date_range(date(2019, 1, 1), date(2019, 1, 1) + timedelta(count - 1), eager=True)
    ids = [f"c{number}" for number in range(count)]
    return pl.DataFrame({"claim_id": ids, "accident_date": days, "report_date": days, **covariates})


def test_covariates_are_text_or_floats_and_the_segment_is_never_null(tmp_path):
    claims = many_claims(
        3,
        age=["30", "NA", "41,5"],
        code=["01", "02", None],
        line=[1, None, 2],
        zone=["NA", "EU", "EU"],
    )
    ledger = load(tmp_path, 'ledger.segment = "Line"', claims=claims).ledger
    assert ledger.covariates.rows() == [
        (30, "01", "1", "NA"),
        (None, "02", None, "EU"),
        (41.5, None, "2", "EU"),
    ]
    assert ledger.claims["segment"].to_list() == ["1", "(none)", "2"]
    with pytest.raises(InputError, match='Did you mean "zone"'):
        load(tmp_path, 'ledger.covariates = ["zome"]')


def test_a_later_value_does_not_change_a_covariate_s_type(tmp_path):
    claims = many_claims(300, size=[*map(str, range(299)), "unknown"])
    whole, as_of = load(tmp_path, claims=claims), claims["report_date"][250]
    assert "categorical" in found(whole)["reading"]
    assert digest(whole, as_of) == digest(load(tmp_path, claims=claims.head(251)), as_of)
    assert (
        load(tmp_path, 'ledger.categorical = ["size"]').ledger.covariates["size"].dtype == pl.String
    )


def test_a_covariate_that_gives_the_answer_away_is_named(tmp_path):
    number = pl.int_range(60, eager=True)
    cost, delay = number * 37 % 61 + 1, number * 11 % 61
    claims = many_claims(
        60, x=cost * 1.1, y=delay, z=number % 3 == 0, age=number * 23 % 61, ultimate=1
    )
    closed = pl.col("report_date") + pl.duration(days=pl.col("y"))
    claims = claims.with_columns(close_date=pl.when(~pl.col("z")).then(closed))
    claims = claims.with_columns(held=pl.col("z") * (1 + pl.col("age")), initial_reserve="age")
    claims = claims.with_columns(pl.col("age").alias("Outstanding Reserve"))
    paid = claims.select("claim_id", date="report_date", paid=cost)
    findings = load(tmp_path, claims=claims, transactions=paid).verdict.findings
    named = [
        each.message.split('"')[1] for each in findings if each.rule == "covariate_gives_answer"
    ]
    assert named == ["x", "y", "z", "ultimate", "held", "Outstanding Reserve"]


def test_the_real_loss_runs_give_their_known_paid_to_date():
    checked = validate(read_extract(load_settings(outside_data("loss-runs"))))
    known = {2015: 20_065_106.18, 2016: 26_670_273.02, 2017: 33_110_398.60, 2018: 42_164_821.80}
    assert {year: checked.reconcile(date(year, 12, 31)).paid.used for year in known} == known
    assert len(checked.ledger.evaluation_dates) == 27
    assert checked.ledger.claims.select(
        pl.col("report_date").is_between("accident_date", "known_from").all()
    ).item()


def test_amounts_finer_than_a_cent_reconcile():
    checked = validate(read_extract(load_settings(outside_data("australia-injury"))))
    paid = checked.reconcile(date(1997, 6, 30)).paid
    assert round(100 * paid.read) == round(100 * paid.used) + round(100 * paid.after)
    assert checked.ledger.evaluation_dates == ()
