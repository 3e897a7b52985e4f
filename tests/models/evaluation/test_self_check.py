"""A reserve's check on itself, on ledgers where the truth is known."""

import json
from datetime import date
from functools import cache

import polars as pl
import pytest
from support import ledger_of, run_command

from benchmarks.accuracy.traits import AS_OF, trait_tables
from runoff.models.catalogue import Recipe
from runoff.models.evaluation import self_check
from runoff.models.evaluation.self_check import Estimate, SelfCheck, check_itself
from runoff.models.evaluation.verdict import doubts_of
from runoff.models.forecast import Simulation
from runoff.models.model import fit

SINCE = date(2019, 12, 31)


@cache
def tables(growth=1.0):
    """A steady portfolio, whose payments after `SINCE` are multiplied."""
    found = trait_tables("weekly-benefit", 1500)
    paid = pl.when(pl.col("date") > SINCE).then(pl.col("paid") * growth).otherwise("paid")
    return found | {"transactions": found["transactions"].with_columns(paid=paid)}


def checked(ledger, as_of=AS_OF):
    snapshot, simulation = ledger.as_of(as_of), Simulation(200)
    model = fit(Recipe(name="chain-ladder"), snapshot)
    return check_itself(model, ledger, snapshot, model.forecast(snapshot, simulation), simulation)


def codes(check):
    return [each.code for each in doubts_of(check)]


def test_the_replay_is_scored_on_what_was_paid_since_on_earlier_accidents():
    check = checked(ledger_of(**tables()))
    rows = tables()["transactions"].join(tables()["claims"], on="claim_id")
    since = rows.filter(
        pl.col("accident_date") <= SINCE, pl.col("date").is_between(SINCE, AS_OF, "right")
    )
    assert check.replay.since == SINCE
    assert check.replay.actual == pytest.approx(since["paid"].sum())
    assert codes(check) == []


def test_nothing_after_the_valuation_date_is_read(monkeypatch):
    monkeypatch.setattr(self_check, "MOST_CLAIMS", 600)
    claims, rows = tables()["claims"], tables()["transactions"]
    cut = ledger_of(
        claims.filter(pl.col("report_date") <= AS_OF), rows.filter(pl.col("date") <= AS_OF)
    )
    check = checked(cut)
    assert check == checked(ledger_of(**tables())) and check.replay.one_claim_in == 3


@pytest.mark.parametrize(("growth", "words"), [(2.0, "too low"), (0.4, "too high")])
def test_a_year_unlike_those_before_it_is_doubted(growth, words):
    doubts = {each.code: each.text for each in doubts_of(checked(ledger_of(**tables(growth))))}
    assert words in doubts["replay-missed"]


def test_a_short_history_is_not_replayed_and_says_so():
    check = checked(ledger_of(**tables()), date(2015, 8, 31))
    assert check.replay is None and "too short" in check.no_replay


def test_a_reserve_is_doubted_if_it_is_far_from_both_chain_ladders():
    def beside(**ladders):
        estimates = {
            name: Estimate(mean=mean, sd=0.05 * mean, q05=0.9 * mean, q95=1.1 * mean)
            for name, mean in (ladders | {"reserve": 1400}).items()
        }
        return codes(SelfCheck(reserve=estimates.pop("reserve"), chain_ladders=estimates))

    assert beside(paid=100) == beside(paid=100, incurred=3000) == ["far-from-chain-ladder"]
    assert beside(paid=100, incurred=1300) == beside(paid=1300) == beside() == []


def test_doubts_head_the_terminal_and_the_report_and_are_no_notes(tmp_path):
    for name, table in tables(2.0).items():
        table.write_csv(tmp_path / f"{name}.csv")
    options = "--model", "chain-ladder", "--paths", 100, "--untracked", "--out", tmp_path / "out"
    done = run_command("reserve", tmp_path, "--as-of", AS_OF, *options)
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    doubt = next(each for each in summary["doubts"] if each["code"] == "replay-missed")
    assert doubt["text"] not in summary["notes"]
    assert done.out.index(f"Doubt: {doubt['text']}") < done.out.index("Total")
    page = (tmp_path / "out" / "report.html").read_text()
    assert page.index(doubt["text"][:40]) < page.index('<div class="figures">')
