"""Any valid ledger survives each format and layout, and no damage ends in a traceback."""

import contextlib
import gzip
import os
import random
from datetime import date, timedelta

import duckdb
import polars as pl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from ledgers import CLAIMS, END, TRANSACTIONS, digest, load, write

from runoff.data_contracts.contract.validation import validate
from runoff.data_contracts.errors import InputError
from runoff.data_contracts.layouts.extract import extract_from_frames
from runoff.tasks.settings.file import settings_from
from runoff.tasks.validation import quality_files

pytestmark = pytest.mark.usefixtures("quick_gate")

# Raise it for a longer search than the test suite can afford.
EFFORT = int(os.environ.get("RUNOFF_TEST_EFFORT", "1"))
FORMATS = ("csv", "csv.gz", "parquet", "xlsx", "duckdb")
START = date(2020, 1, 1)

quick = settings(
    max_examples=3 * EFFORT,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
ids = st.sampled_from(
    ["7", "007", "1.0", "1e3", "NA", "=1+1", 'a"; --', "<b>x</b>", "é,ü", "Total"]
)
amounts = st.integers(-(10**6), 10**11)


@st.composite
def ledgers(draw):
    """Claims, and transactions whose amounts are in whole cents."""
    claims, rows = [], []
    for claim in draw(st.lists(ids, min_size=2, max_size=6, unique=True)):
        accident = START + timedelta(draw(st.integers(0, 200)))
        report = accident + timedelta(draw(st.integers(0, 100)))
        closed = draw(
            st.none() | st.integers(0, 400).map(lambda days, day=report: day + timedelta(days))
        )
        kind = draw(st.sampled_from([None, "a|b", "x\ny", "Zürich"]))
        claims.append((claim, accident, report, closed, kind))
        for days in sorted({0, *draw(st.lists(st.integers(1, 400), max_size=4))}):
            rows.append((claim, report + timedelta(days), draw(amounts), abs(draw(amounts))))
    schema = {
        "claim_id": str,
        "accident_date": date,
        "report_date": date,
        "close_date": date,
        "kind": str,
    }
    return (
        pl.DataFrame(claims, schema, orient="row"),
        pl.DataFrame(rows, ["claim_id", "date", "paid", "case_reserve"], orient="row"),
    )


def in_layout(rows, paid="paid", reserve="case_reserve"):
    total, held = pl.col("paid").cum_sum().over("claim_id"), pl.col("case_reserve")
    cents = {
        "paid": pl.col("paid"),
        "cumulative_paid": total,
        "case_reserve": held,
        "case_reserve_change": held - held.shift(fill_value=0).over("claim_id"),
        "incurred": total + held,
    }
    rows = rows.select("claim_id", "date", **{name: cents[name] for name in (paid, reserve)})
    return rows.with_columns(
        pl.Series(name, rows[name].to_numpy() / 100) for name in (paid, reserve)
    )


def save(frame, path):
    if path.suffix == ".parquet":
        frame.write_parquet(path)
    elif path.suffix == ".xlsx":
        frame.write_excel(path)
    elif path.suffix == ".duckdb":
        with duckdb.connect(path) as connection:
            connection.from_arrow(frame.to_arrow()).create("rows")
    else:
        content = frame.write_csv().encode()
        path.write_bytes(gzip.compress(content, mtime=0) if path.suffix == ".gz" else content)


def from_frames(*frames):
    return validate(
        extract_from_frames(settings_from({"ledger": {"layout": "transactions"}}), *frames)
    )


@pytest.mark.parametrize("suffix", FORMATS)
@quick
@given(
    ledger=ledgers(),
    paid=st.sampled_from(["paid", "cumulative_paid"]),
    reserve=st.sampled_from(["case_reserve", "case_reserve_change", "incurred"]),
    is_one_table=st.booleans(),
    seed=st.integers(0, 99),
)
def test_a_ledger_survives_each_format_layout_and_row_order(
    tmp_path_factory, suffix, ledger, paid, reserve, is_one_table, seed
):
    claims, rows = ledger
    tables = {"claims": claims, "transactions": in_layout(rows, paid, reserve)}
    if is_one_table:
        tables = {"claims": claims.join(tables["transactions"], on="claim_id")}
    folder = tmp_path_factory.mktemp("ledger")
    for name, frame in tables.items():
        save(frame.sample(fraction=1, shuffle=True, seed=seed), folder / f"{name}.{suffix}")
    checked = load(folder, 'ledger.layout = "transactions"')
    assert digest(checked) == digest(from_frames(claims, in_layout(rows)))
    assert round(100 * checked.reconcile(END).paid.used) == rows["paid"].sum()


@quick
@given(ledger=ledgers(), days=st.integers(300, 600))
def test_deleting_the_future_changes_nothing(ledger, days):
    claims, rows, as_of = (
        ledger[0],
        in_layout(ledger[1], "cumulative_paid"),
        START + timedelta(days),
    )
    then = claims.with_columns(pl.when(pl.col("close_date") <= as_of).then("close_date"))
    past = from_frames(then, rows.filter(pl.col("date") <= as_of))
    assert digest(past, as_of) == digest(from_frames(claims, rows), as_of)


@quick
@given(ledger=ledgers())
def test_a_set_of_loss_runs_gives_the_ledger_s_state_at_each_evaluation(tmp_path_factory, ledger):
    whole, folder = (
        from_frames(ledger[0], in_layout(ledger[1])).ledger,
        tmp_path_factory.mktemp("runs"),
    )
    days = (date(2020, 10, 31), date(2021, 2, 28), END)
    for day, suffix in zip(days, ("csv", "xlsx", "parquet"), strict=True):
        claims = whole.as_of(day).claims
        run = claims.select(
            "claim_id",
            "accident_date",
            "report_date",
            "close_date",
            "case_reserve",
            cumulative_paid=pl.col("paid_to_date").round(2),
        )
        save(run, folder / f"run {day}.{suffix}")
    runs = load(folder, 'ledger.file = "run *"').ledger
    for day in days:
        ours, theirs = (
            each.as_of(day).claims.select(
                "claim_id", "is_open", "case_reserve", pl.col("paid_to_date").round(2)
            )
            for each in (runs, whole)
        )
        assert ours.rows() == theirs.rows()


def damaged(content, chance):
    at, length = chance.randrange(len(content)), chance.choice([1, 1, 2, 5, 20])
    noise = chance.choice(
        [b"", b'"', b",", b"\n", b"\r", b";", b"-", b"9999", b" ", chance.randbytes(length)]
    )
    return chance.choice(
        [
            content[:at],
            content[:at] + noise + content[at:],
            *[content[:at] + noise + content[at + length :]] * 3,
        ]
    )


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_damaged_file_ends_in_our_own_error_or_a_ledger_that_reconciles(tmp_path, suffix):
    chance, refused = random.Random(0), 0
    tables = {"claims": CLAIMS, "transactions": TRANSACTIONS}
    frames = {
        name: pl.read_csv(text.encode(), try_parse_dates=True) for name, text in tables.items()
    }
    frames["loss_run"] = (
        frames["claims"]
        .join(frames["transactions"], on="claim_id")
        .rename({"paid": "cumulative_paid"})
    )
    write(tmp_path, **tables)
    for name, frame in frames.items():
        save(frame, path := tmp_path / f"damaged_{name}.{suffix}")
        content = path.read_bytes()
        for attempt in range((6 if suffix == "csv" else 2) * EFFORT):
            path.write_bytes(damaged(content, chance))
            key, policy = (
                "file" if name == "loss_run" else name,
                ("stop", "quarantine")[attempt % 2],
            )
            refused += 1
            with contextlib.suppress(InputError):
                checked = load(
                    tmp_path, f'[ledger]\n{key} = "{path.name}"\non_bad_rows = "{policy}"'
                )
                assert "Reconciliation" in quality_files(checked, END)["quality.html"]
                refused -= 1
    assert refused
