"""The plan and the forecast of `claim-score`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import cast

from runoff.data_contracts.errors import suggest
from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.catalogue import count_model
from runoff.models.component import Component, Plan
from runoff.models.development.claim_score import exhibits
from runoff.models.development.claim_score.closure import ClosureFit, Closures, fit_closure
from runoff.models.development.claim_score.features.basis import DELAY, Basis, Part, claim_features
from runoff.models.development.claim_score.features.history import (
    EVERY_TYPE,
    OTHER_STREAMS,
    OTHER_TYPES,
    Clock,
    Stream,
    build_history,
    find_streams,
    last_ticks,
)
from runoff.models.development.claim_score.frequency import Frequencies, Observed
from runoff.models.development.claim_score.options import ClaimScoreOptions, ClaimScoreRecipe
from runoff.models.development.claim_score.payments import PaymentFit, fit_payments
from runoff.models.development.claim_score.run import run
from runoff.models.development.claim_score.tables import Fits
from runoff.models.development.run_off import require_closings, require_payments
from runoff.models.features.grain import choose_grid, grid_notes
from runoff.models.forecast import Forecast, Simulation
from runoff.models.unreported import CountFit


def plan(recipe: ClaimScoreRecipe, snapshot: Snapshot) -> Plan:
    """Build the intervals, make the choices that the recipe leaves open, and plan the fits."""
    grid = Grid.parse(recipe.grid) if recipe.grid else choose_grid(snapshot)
    options = recipe.claim_score
    interval = Grid.parse(options.interval) if options.interval else grid
    clock = Clock.of(snapshot, interval)
    reported = snapshot.claims["report_date"].to_numpy()
    last = last_ticks(snapshot, clock, reported, grid, recipe.max_development)
    history = build_history(snapshot, clock, last)
    streams, notes = find_streams(history)
    types = [stream.name for stream in streams if stream.is_scored]
    bases = _bases(recipe, snapshot)
    closures = [Closures.of(history, basis) for basis in bases]
    require_payments(any(not each.is_recovery for each in streams))
    require_closings(closures[0].count, recipe)

    frequencies = [
        _chosen(
            Frequencies(Observed.of(history, each, types), bases[0], options.of_type(each.name))
        )
        for each in streams
    ]
    closure = options.closure or closures[0].best()
    filled = {
        "interval": str(interval),
        "covariates": tuple(bases[0].binnings),
        "ibnr_covariates": tuple(bases[-1].binnings),
        "closure": closure,
        "types": options.types | {each.observed.stream.name: each.options for each in frequencies},
    }
    recipe = recipe.model_copy(
        update={"grid": str(grid), "claim_score": options.model_copy(update=filled)}
    )
    fits: dict[str, Callable[[], Component]] = {
        "counts": partial(count_model(recipe.counts).fit, recipe, snapshot, grid)
    }
    for spells in closures:
        basis = spells.basis
        if basis.part == "ibnr":
            frequencies = [Frequencies(each.observed, basis, each.options) for each in frequencies]
        for number, each in enumerate(frequencies, start=1):
            fits[f"{basis.part}-payments-{number}"] = partial(fit_payments, each, recipe)
        fits[f"{basis.part}-closure"] = partial(fit_closure, spells, closure, frequencies, recipe)
    notes = (*grid_notes(snapshot, grid), *notes, *_unused_types(options, streams))
    return Plan(recipe, fits, notes)


def _chosen(frequencies: Frequencies) -> Frequencies:
    """The same fits, with options that leave nothing to choose."""
    options, (frequency, score) = frequencies.options, frequencies.best()
    update: dict[str, str] = {"frequency": frequency, "severity": options.severity or "gamma"}
    # A type that is too thin today may have a score at another date.
    if frequencies.observed.allows_a_score:
        update["score"] = score
    return replace(frequencies, options=options.model_copy(update=update))


def _bases(recipe: ClaimScoreRecipe, snapshot: Snapshot) -> list[Basis]:
    """That of reported claims, and that of unreported ones unless it is the same."""
    options, features = recipe.claim_score, claim_features(snapshot.claims, snapshot.covariates)
    known = tuple(features) if options.covariates is None else options.covariates
    unknown = options.ibnr_covariates
    if unknown is None:
        # Unreported claims are counted by delay and by segment, so these two are known of them.
        segment = snapshot.claims["segment"]
        unknown = tuple(
            name
            for name in known
            if name == DELAY or (name in features and features[name].equals(segment))
        )
    names: dict[Part, Sequence[str]] = {"rbns": known}
    if set(unknown) != set(known):
        names["ibnr"] = unknown
    return [Basis.learn(part, each, features, recipe.shrinkage) for part, each in names.items()]


def _unused_types(options: ClaimScoreOptions, streams: Sequence[Stream]) -> list[str]:
    """A note and not an error, since a back-test goes to dates before a type was in use."""
    names = [stream.name for stream in streams]
    ours = (EVERY_TYPE, OTHER_TYPES, *(stream.name for stream in OTHER_STREAMS))
    return [
        f'[model.claim_score.types] has settings for "{name}", which is not among the payment '
        f"types that are modelled, so they have no effect. {suggest(name, names)}"
        for name in options.types
        if name not in (*names, *ours)
    ]


def forecast(
    recipe: ClaimScoreRecipe,
    components: Mapping[str, Component],
    snapshot: Snapshot,
    simulation: Simulation,
) -> Forecast:
    """Draw each path's unreported claims, and develop them and the reported ones."""
    parts = {
        each.part: Fits(
            each,
            [p for p in components.values() if isinstance(p, PaymentFit) and p.part == each.part],
        )
        for each in components.values()
        if isinstance(each, ClosureFit)
    }
    unreported = cast(CountFit, components["counts"]).draw(recipe, snapshot, simulation)
    outcome = run(recipe, parts, snapshot, unreported, simulation)
    shown = exhibits.of_forecast(outcome)
    if recipe.diagnostics:
        shown += exhibits.of_fits(parts)
    return replace(outcome.forecast, exhibits=(*outcome.forecast.exhibits, *shown))
