"""The plan and the forecast of `claim-score`."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from runoff.data_contracts.errors import suggest
from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.component import Component, Plan
from runoff.models.development.calibration.closing_speed import learn_closing_speed
from runoff.models.development.claim_score import exhibits
from runoff.models.development.claim_score.closure import ClosureFit, Closures, fit_closure
from runoff.models.development.claim_score.features.covariates import (
    DELAY,
    Covariates,
    Part,
    claim_features,
)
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
from runoff.models.development.claim_score.frequency import FrequencyFits, Observed
from runoff.models.development.claim_score.options import ClaimScoreOptions, ClaimScoreRecipe
from runoff.models.development.claim_score.payments import PaymentFit, fit_payments
from runoff.models.development.claim_score.reopening import ReopeningFit, fit_reopening
from runoff.models.development.claim_score.replay import calibrate
from runoff.models.development.claim_score.run import run
from runoff.models.development.claim_score.tables import PartFits
from runoff.models.development.run_off import (
    draw_unreported,
    in_todays_prices,
    plan_counts,
    plan_prices,
    require_closings,
    require_payments,
)
from runoff.models.features.grain import choose_grid, grid_notes
from runoff.models.forecast import Forecast, Simulation


def plan(recipe: ClaimScoreRecipe, snapshot: Snapshot) -> Plan:
    """Build the intervals, make the choices that the recipe leaves open, and plan the fits."""
    grid = choose_grid(snapshot, recipe.grid)
    snapshot, prices = plan_prices(recipe, snapshot)
    options = recipe.claim_score
    interval = Grid.parse(options.interval) if options.interval else grid
    clock = Clock.of(snapshot, interval)
    reported = snapshot.claims["report_date"].to_numpy()
    last = last_ticks(snapshot, clock, reported, grid, recipe.max_development)
    history = build_history(snapshot, clock, last)
    streams, notes = find_streams(history)
    types = [stream.name for stream in streams if stream.is_scored]
    covariate_sets = _covariate_sets(recipe, snapshot)
    closures = [Closures.of(history, covariates) for covariates in covariate_sets]
    require_payments(any(not each.is_recovery for each in streams))
    require_closings(closures[0].count, recipe)

    observed = [Observed.of(history, each, types, options.age_profile) for each in streams]
    frequencies = [_choose_frequency(each, covariate_sets[0], options) for each in observed]
    closure = options.closure or closures[0].best()
    filled = {
        "interval": str(interval),
        "covariates": tuple(covariate_sets[0].binnings),
        "ibnr_covariates": tuple(covariate_sets[-1].binnings),
        "closure": closure,
        "types": options.types | {each.observed.stream.name: each.options for each in frequencies},
    }
    recipe = recipe.model_copy(
        update={"grid": str(grid), "claim_score": options.model_copy(update=filled)}
    )
    speed = learn_closing_speed(snapshot) if recipe.calendar_effects else None
    fits: dict[str, Callable[[], Component]] = {}
    for spells in closures:
        covariates = spells.covariates
        if covariates.part == "ibnr":
            frequencies = [
                FrequencyFits(each.observed, covariates, each.options) for each in frequencies
            ]
        for number, each in enumerate(frequencies, start=1):
            fits[f"{covariates.part}-payments-{number}"] = partial(fit_payments, each, recipe)
        fits[f"{covariates.part}-closure"] = partial(
            fit_closure, spells, closure, frequencies, recipe, snapshot, speed
        )
    if any(each.when_reopened for each in streams):
        fits["reopening"] = partial(fit_reopening, history)
    shared = {name: _SharedFit(fit) for name, fit in fits.items()}
    fits = plan_counts(recipe, snapshot, grid) | prices | shared
    fits["calibration"] = lambda: calibrate(
        recipe, snapshot, history, _parts([fit() for fit in shared.values()])
    )
    notes = (*grid_notes(snapshot, grid), *notes, *_unused_types(options, streams))
    return Plan(recipe, fits, notes)


@dataclass(frozen=True)
class _SharedFit:
    """A fit that is made once, although the calibration needs it too."""

    fit: Callable[[], Component]
    made: list[Component] = field(default_factory=list)

    def __call__(self) -> Component:
        if not self.made:
            self.made.append(self.fit())
        return self.made[0]


def _parts(components: Collection[Component]) -> dict[Part, PartFits]:
    payments = [each for each in components if isinstance(each, PaymentFit)]
    reopening = next((each for each in components if isinstance(each, ReopeningFit)), None)
    return {
        each.part: PartFits(each, [fit for fit in payments if fit.part == each.part], reopening)
        for each in components
        if isinstance(each, ClosureFit)
    }


def _choose_frequency(
    observed: Observed, covariates: Covariates, settings: ClaimScoreOptions
) -> FrequencyFits:
    """A stream's frequency fits, with options that leave nothing to choose."""
    options = settings.of_type(observed.stream.name)
    frequencies = FrequencyFits(observed, covariates, options)
    frequency, score = frequencies.best()
    update: dict[str, str] = {"frequency": frequency, "severity": options.severity or "gamma"}
    # A type that is too thin today may have a score at another date.
    if observed.allows_a_score:
        update["score"] = score
    return replace(frequencies, options=options.model_copy(update=update))


def _covariate_sets(recipe: ClaimScoreRecipe, snapshot: Snapshot) -> list[Covariates]:
    """That of reported claims, and that of unreported ones unless it is the same."""
    options, features = recipe.claim_score, claim_features(snapshot.claims, snapshot.covariates)
    for_rbns = tuple(features) if options.covariates is None else options.covariates
    for_ibnr = options.ibnr_covariates
    if for_ibnr is None:
        # Unreported claims are counted by delay and by segment, so these two are known of them.
        segment = snapshot.claims["segment"]
        for_ibnr = tuple(
            name
            for name in for_rbns
            if name == DELAY or (name in features and features[name].equals(segment))
        )
    names: dict[Part, Sequence[str]] = {"rbns": for_rbns}
    if set(for_ibnr) != set(for_rbns):
        names["ibnr"] = for_ibnr
    return [
        Covariates.learn(part, each, features, recipe.shrinkage) for part, each in names.items()
    ]


def _unused_types(options: ClaimScoreOptions, streams: Sequence[Stream]) -> list[str]:
    """A note and not an error, since a back-test goes to dates before a type was in use."""
    names = [stream.name for stream in streams]
    built_in = (EVERY_TYPE, OTHER_TYPES, *(stream.name for stream in OTHER_STREAMS))
    return [
        f'[model.claim_score.types] has settings for "{name}", which is not among the payment '
        f"types that are modelled, so they have no effect. {suggest(name, names)}"
        for name in options.types
        if name not in (*names, *built_in)
    ]


def forecast(
    recipe: ClaimScoreRecipe,
    components: Mapping[str, Component],
    snapshot: Snapshot,
    simulation: Simulation,
) -> Forecast:
    """Draw each path's unreported claims, and develop them and the reported ones."""
    snapshot = in_todays_prices(components, snapshot)
    parts = _parts(components.values())
    unreported = draw_unreported(recipe, components, snapshot, simulation)
    result = run(recipe, parts, snapshot, unreported, simulation, components)
    sections = exhibits.forecast_exhibits(result)
    if recipe.diagnostics:
        sections += exhibits.fit_exhibits(parts)
    return replace(result.forecast, exhibits=sections)
