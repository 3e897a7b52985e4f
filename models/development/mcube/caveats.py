"""What the reader of a forecast should know: where a cap or an assumption shaped the reserve."""

import math
from typing import cast

import numpy as np

from runoff.models.development.mcube.development import DevelopmentFit
from runoff.models.development.mcube.kernel.program import Runner
from runoff.models.development.mcube.options import MCubeRecipe
from runoff.models.development.run_off import RunOff
from runoff.models.doubts import Doubt
from runoff.models.forecast import Forecast
from runoff.models.simulation import engine
from runoff.models.simulation.streams import generator

# What earns a note, and a doubt: the share of claims that the models would not close, and how many
# times as large the reserve would be without the tail's curve.
NOTABLE_SHARE, DOUBTFUL_SHARE = 0.001, 0.05
NOTABLE_CUT, DOUBTFUL_CUT = 1.05, 1.25
SAMPLE_LANES = 20_000


def caveats(
    recipe: MCubeRecipe,
    development: DevelopmentFit,
    result: Forecast,
    developer: engine.Developer,
    run_off: RunOff,
) -> tuple[list[str], list[Doubt]]:
    """The notes and the doubts on a forecast that this developer has just made."""
    settings, runner = recipe.mcube, cast(Runner, developer.develop)
    notes, doubts = [], [*development.balance.doubts(recipe.balance)]
    new = 0 if result.ibnr_count is None else result.ibnr_count.sum()
    lanes = runner.population.is_open[: len(developer.live)].sum() * run_off.simulation.paths + new
    *shares, never_closing = runner.forced / max(lanes, 1)
    for name, share in zip(("max_time_in_state", "max_time_open"), shares, strict=True):
        if cap := getattr(settings, name):
            notes.append(
                f"{name} = {cap} forced a transition in {share:.2%} of the simulated claims. "
                "Forcing biases the reserve."
            )
    text = (
        f"Of the simulated claims, {never_closing:.1%} ran to twice as many payments as any on "
        "file has had, and were then closed at the average rate."
    )
    if never_closing >= DOUBTFUL_SHARE:
        advice = "The ledger is too young to show how long they last: value pensions separately."
        doubts.append(Doubt("forced-closing", f"{text} {advice}"))
    elif never_closing >= NOTABLE_SHARE:
        notes.append(text)
    cut = _without_curve(developer, run_off) if development.tail and development.tail.damping else 1
    text = (
        "The state models run old claims off more slowly than the payments on file have fallen "
        "with age, so the tail follows a curve fitted to those. Without it, reported claims would "
        f'cost {cut - 1:.0%} more. If old claims pay for life, set tail = "level" in '
        "[model.mcube]; if they stop at a known age, set max_development in [model]."
    )
    if cut >= DOUBTFUL_CUT:
        doubts.append(Doubt("tail-assumption", text))
    elif cut >= NOTABLE_CUT:
        notes.append(text)
    if settings.payments == "mean":
        notes.append("Each payment is its mixture's mean, so the ranges are too narrow.")
    return notes, doubts


def _without_curve(developer: engine.Developer, run_off: RunOff) -> float:
    """How many times as much the reported claims pay, on the same draws, without the curve."""
    runner, claims, groups = cast(Runner, developer.develop), len(developer.live), run_off.groups
    lanes, paths, paid = math.ceil(SAMPLE_LANES / max(claims, 1)), run_off.simulation.paths, []
    shape = len(run_off.future.ends), paths, len(groups.segments), len(groups.accident_years)
    for program in (runner.program._replace(tail=np.ones((1, 1))), runner.program):
        batch = engine.Batch.of(claims, lanes, paths, generator(0, "lanes"))
        Runner(program, runner.population)(batch, engine.Totals.zeros(*shape))
        paid.append(batch.reserve.sum())
    return paid[0] / paid[1] if paid[1] > 0 else 1.0
