"""The doubts that a reserve's self-check raises, and its evidence as an exhibit."""

import math
from collections.abc import Iterator

import polars as pl

from runoff.models.doubts import Doubt
from runoff.models.evaluation.self_check import Estimate, SelfCheck
from runoff.models.exhibit import Exhibit

# A gap raises a doubt only if it is both this large a share and this many standard deviations.
REPLAY_GAP, REPLAY_SURENESS = 0.15, 2.5
LADDER_GAP, LADDER_SURENESS = 0.2, 1.5
WIDEST_RANGE, LARGEST_TAIL = 0.25, 0.25


def doubts_of(check: SelfCheck) -> Iterator[Doubt]:
    """Each reason that the check gives not to rely on the reserve."""
    yield from _replay_doubts(check)
    yield from _ladder_doubts(check)
    reserve = check.reserve
    if reserve.sd > WIDEST_RANGE * abs(reserve.mean):
        yield Doubt(
            "wide-range",
            f"The reserve is poorly determined: its 90% range runs from {reserve.q05:,.0f} to "
            f"{reserve.q95:,.0f}. Few claims, a few large ones or a short history do that. Look at "
            "the largest claims, and quote the range with the figure.",
        )
    if check.tail_share and check.tail_share > LARGEST_TAIL:
        yield Doubt(
            "long-tail",
            f"{check.tail_share:.0%} of the reserve falls at greater ages than any claim on file "
            "has reached, so it is extrapolated. Compare it with a benchmark pattern, or set "
            "max_development in [model] if claims end by then.",
        )


def _replay_doubts(check: SelfCheck) -> Iterator[Doubt]:
    if (replay := check.replay) is None:
        return
    gap = replay.forecast.mean - replay.actual
    if abs(gap) > max(REPLAY_GAP * abs(replay.actual), REPLAY_SURENESS * replay.forecast.sd):
        cause = (
            "Claims may now settle sooner or for less, or files may stay open without paying"
            if gap > 0
            else "Prices may have jumped, payments may have sped up, or large claims have come"
        )
        sample = f" on one claim in {replay.one_claim_in}" if replay.one_claim_in > 1 else ""
        yield Doubt(
            "replay-missed",
            f"Fitted at {replay.since}, this model expected {replay.forecast.mean:,.0f} to be paid "
            f"by now{sample}, and {replay.actual:,.0f} was. {cause}; if that goes on, the reserve "
            f"is too {'high' if gap > 0 else 'low'}. Compare models with `runoff backtest`.",
        )


def _ladder_doubts(check: SelfCheck) -> Iterator[Doubt]:
    reserve, ladders = check.reserve, check.chain_ladders
    far = {name: each for name, each in ladders.items() if _is_far(reserve, each)}
    if far and far.keys() == ladders.keys():
        figures = " and ".join(f"{each.mean:,.0f} on {name}" for name, each in far.items())
        cause = (
            "Much may be paid later than the ledger is old, which a triangle cannot see; or the "
            "model carries a trend, or open files, too far"
            if reserve.mean > max(each.mean for each in far.values())
            else "Claims may be settling faster, which a triangle mistakes for growth; or the "
            "model ends claims too soon"
        )
        yield Doubt(
            "far-from-chain-ladder",
            f"The reserve of {reserve.mean:,.0f} is far from the chain ladder's {figures}. "
            f"{cause}. See which accident years differ, and try another model.",
        )


def _is_far(reserve: Estimate, ladder: Estimate) -> bool:
    least = max(LADDER_GAP * abs(ladder.mean), LADDER_SURENESS * math.hypot(reserve.sd, ladder.sd))
    return abs(reserve.mean - ladder.mean) > least


def check_exhibit(check: SelfCheck) -> Exhibit:
    """The replay and the chain ladders, beside the reserve."""
    rows: list[tuple[str, Estimate, float | None]] = [("This reserve", check.reserve, None)]
    rows += [(f"Chain ladder on {name}", each, None) for name, each in check.chain_ladders.items()]
    text = "The chain ladders have no tail. "
    if replay := check.replay:
        sample = f", on one claim in {replay.one_claim_in}" if replay.one_claim_in > 1 else ""
        rows.append((f"Replay from {replay.since}{sample}", replay.forecast, replay.actual))
        text += "The replay fits this recipe at an earlier date, and forecasts up to today."
    else:
        text += f"The recipe could not be replayed from an earlier date. {check.no_replay}"
    table = pl.DataFrame(
        [(name, each.mean, each.q05, each.q95, paid) for name, each, paid in rows],
        {"estimate": pl.String} | dict.fromkeys(("mean", "5%", "95%", "paid"), pl.Float64),
        orient="row",
    )
    return Exhibit("self-check", "The reserve's check on itself", text, table)
