"""The monthly close: value a month-end, explain the change, and publish a revision."""

from collections.abc import Iterator
from contextlib import ExitStack
from datetime import date
from functools import partial
from pathlib import Path

from runoff.data_contracts.errors import InputError
from runoff.flows.reserve import value
from runoff.models.model import fit
from runoff.tasks import steps
from runoff.tasks.closes import analysis, archive, faults
from runoff.tasks.closes.archive import Basis, Revision
from runoff.tasks.closes.book import Book
from runoff.tasks.closes.pack import Pack
from runoff.tasks.closes.publishing import differences, publish
from runoff.tasks.platform.orchestration import flow
from runoff.tasks.platform.progress import Stopwatch, say
from runoff.tasks.registry.review import approved_recipe


@flow("{book.name} at {revision.as_of}, revision {revision.number}")
def monthly(book: Book, revision: Revision) -> None:
    """Check the extract, refit the approved recipe, simulate, compare, and publish."""
    settings, as_of, stopwatch = book.settings, revision.as_of, Stopwatch()
    version, recipe = approved_recipe(book.name) or (None, settings.model)
    basis = Basis(
        recipe=recipe,
        stated=tuple(sorted(recipe.model_fields_set)),
        version=version,
        paths=settings.simulation.paths,
        seed=settings.simulation.seed,
        treaty=settings.reinsurance,
        committee=book.committee(as_of),
    )
    with stopwatch("read"):
        book.check_delivered()
        extract = steps.read_ledger(settings)
    with stopwatch("validate"):
        validation = steps.validate(extract)
        steps.require_amounts(validation)
        analysis.check_ready(book, basis, validation.ledger, as_of)
        previous = archive.latest_before(book.folder, as_of)
        changes = analysis.check_history(validation.ledger, previous) if previous else None
    threads = settings.simulation.threads
    valuation = value(validation, as_of, recipe, basis.simulation(threads), stopwatch)
    figures = analysis.analyse(basis, valuation.snapshot, valuation.forecast, previous, threads)
    publish(Pack(book.name, revision, basis, valuation, figures, previous, changes), stopwatch)


def close(book: Book, last: date, *, catch_up: bool, tracked: bool) -> Iterator[Revision]:
    """Publish a new revision of this month, or else close every month up to it that has none."""
    with ExitStack() as stack:
        with faults.reporting(book, last):
            stack.enter_context(archive.locked(book.folder))
        for as_of in archive.months_due(book.folder, last) if catch_up else [last]:
            revision = archive.next_revision(book.folder, as_of)
            with faults.reporting(book, as_of):
                faults.with_retries(book, partial(_attempt, book, revision, tracked=tracked))
            yield revision


def _attempt(book: Book, revision: Revision, *, tracked: bool) -> None:
    try:
        monthly.runner(tracked=tracked)(book, revision)
    except Exception as error:
        if not revision.folder.exists():
            raise
        say(f"Warning: {revision.label} is published, but its run was not marked done. {error}")


def reproduce(folder: Path) -> tuple[Revision, list[str]]:
    """Make a close again from its folder and the one before. Give the figures that differ."""
    folder = folder.resolve()
    revision = Revision.named(folder.parent.parent, f"{folder.parent.name}/{folder.name}")
    if revision is None or not folder.is_dir():
        raise InputError(f"{folder} is not a close. Name a folder such as .../2020-12-31/r1.")
    record = revision.record
    for name in record.files:
        revision.file(name)
    basis, snapshot = record.basis, revision.snapshot()
    previous = Revision.named(revision.root, record.previous or "")
    forecast = fit(basis.as_stated, snapshot).forecast(snapshot, basis.simulation())
    figures = analysis.analyse(basis, snapshot, forecast, previous).figures()
    return revision, list(differences(revision.figures(), figures))
