"""A model's way to the committee: submitted, then measured against the champion."""

from dataclasses import dataclass
from datetime import date
from pathlib import Path

from runoff.data_contracts.errors import InputError
from runoff.data_contracts.grid import Grid
from runoff.flows.backtest import backtest
from runoff.flows.reserve import value
from runoff.models.catalogue import Recipe
from runoff.models.evaluation.windows import Window, windows
from runoff.models.model import fit
from runoff.tasks import steps
from runoff.tasks.closes.archive import published
from runoff.tasks.closes.book import Book, month_end_by
from runoff.tasks.platform import tracking
from runoff.tasks.platform.files import check_replaceable
from runoff.tasks.platform.progress import Stopwatch
from runoff.tasks.registry import review
from runoff.tasks.registry.comparison import (
    COMPARISON_FILES,
    STANDARD,
    Comparison,
    publish_comparison,
)
from runoff.tasks.registry.history import Event
from runoff.tasks.registry.store import EXPERIMENT, opened
from runoff.tasks.reserve.publishing import publish
from runoff.tasks.settings.options import simulation_of

USUAL_SPAN = Grid.parse("2y")


def submit(book: Book, as_of: date | None, reason: str | None, user: str | None) -> Event:
    """Fit the settings' recipe, and register it with its report as a new version."""
    settings, stopwatch = book.settings, Stopwatch()
    reason = None if reason is None else review.checked_reason(reason)
    with opened(book.name) as store:
        submitter = store.identify(user)
        validation = steps.validate(steps.read_ledger(settings))
        steps.require_amounts(validation)
        as_of = as_of or _last_close(book) or month_end_by(validation.ledger.last_date)
        with tracking.parent_run(EXPERIMENT, f"Submit {settings.model.name} for {book.name}"):
            valuation = value(validation, as_of, settings.model, simulation_of(settings), stopwatch)
            publish(valuation, None, stopwatch)
            version, digest = store.register(valuation.model, reason)
            history = store.history()
            model = f"{settings.model.name} at {as_of}"
            event = history.next_event(
                version, "submitted", submitter, reason=reason, model=model, digest=digest
            )
            review.add(store, history, event)
    return event


@dataclass(frozen=True)
class ComparisonDates:
    """The dates of a comparison. By default, two years that end a horizon before `as_of`."""

    as_of: date | None
    first: date | None
    last: date | None
    every: str
    horizon: str

    def windows(self, today: date) -> tuple[Window, ...]:
        """The back-test's windows."""
        last = self.last or Grid.parse(self.horizon).shift(today, -1)
        return windows(self.first or USUAL_SPAN.shift(last, -1), last, self.every, self.horizon)


def compare(
    book: Book, version: int, dates: ComparisonDates, out: Path, user: str | None
) -> Comparison:
    """Back-test a version and the champion on the same data and dates, and value today by both."""
    check_replaceable(out, COMPARISON_FILES, mark="comparison.json")
    settings = book.settings
    with opened(book.name) as store:
        reviewer, history = store.identify(user), store.history()
        history.check_open(version)
        submission, champion = history.submission(version), history.champion
        challenger = store.model(submission)
        if champion is None:
            recipes = {"Benchmark: chain-ladder": Recipe(name="chain-ladder")}
        else:
            incumbent = store.model(history.submission(champion)).recipe
            recipes = {f"Champion: version {champion}, {incumbent.name}": incumbent}
        recipes[f"Challenger: version {version}, {challenger.recipe.name}"] = challenger.recipe
        today = dates.as_of or max(challenger.as_of, _last_close(book) or date.min)

        rival = {STANDARD: Recipe(name="standard")} if champion is None else {}
        evaluation = backtest(
            settings, recipes | rival, dates.windows(today), dates.horizon, workers=1
        )
        ranking = evaluation.results.ranking
        if ranking["cases"].min() == 0:
            raise InputError(
                "The models have no date at which all could be scored, so there is no "
                "evidence. Choose other dates with --from and --to. The first failure: "
                f"{evaluation.results.failures['message'][0]}"
            )
        snapshot = steps.validate(steps.read_ledger(settings)).ledger.as_of(today)
        simulation = simulation_of(settings)
        forecasts = [
            fit(each, snapshot).forecast(snapshot, simulation)
            for each in (recipes | rival).values()
        ]
        comparison = Comparison(submission, champion, recipes, evaluation, *forecasts)
        with tracking.parent_run(EXPERIMENT, f"Compare version {version} of {book.name}"):
            publish_comparison(comparison, out)
            event = history.next_event(version, "compared", reviewer, evidence=tracking.run_id())
            store.attach(version, str(event.evidence))
            review.add(store, store.history(), event)
    return comparison


def _last_close(book: Book) -> date | None:
    return max((each.as_of for each in published(book.folder)), default=None)
