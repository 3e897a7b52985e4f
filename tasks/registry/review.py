"""Decisions on a book's models, and the recipe that they leave in force."""

from runoff.data_contracts.errors import InputError, printable
from runoff.models.catalogue import Recipe
from runoff.tasks.platform import tracking
from runoff.tasks.platform.orchestration import task
from runoff.tasks.registry.history import Action, Event, History
from runoff.tasks.registry.store import ALIAS, Store, opened

LONGEST_REASON = 2000


@task("Look up the champion")
def approved_recipe(name: str) -> tuple[int, Recipe] | None:
    """The champion's version and recipe. An alias that no review moved stops the run."""
    if not tracking.has_store():
        return None
    with opened(name) as store:
        history, alias = store.history(), store.alias()
        if alias != history.champion:
            raise InputError(
                f'The alias "{ALIAS}" of {name} is on {_named(alias)}, but the review approved '
                f"{_named(history.champion)}. Repeat the decision that was interrupted, or put "
                "the alias back in MLflow."
            )
        return None if alias is None else (alias, store.model(history.submission(alias)).recipe)


def _named(version: int | None) -> str:
    return "no version" if version is None else f"version {version}"


def checked_reason(reason: str) -> str:
    """Refuse a reason that is blank, or too long to be kept whole."""
    reason = " ".join(printable(reason).split())
    if not 0 < len(reason) <= LONGEST_REASON:
        raise InputError(f"Give a --reason, of up to {LONGEST_REASON:,} characters.")
    return reason


def read_history(name: str) -> History:
    """Every step of the review."""
    with opened(name) as store:
        return store.history()


def decide(
    name: str, action: Action, version: int | None, reason: str, user: str | None
) -> History:
    """Approve or reject a version, or with no version roll the champion back."""
    reason = checked_reason(reason)
    with opened(name) as store:
        reviewer, history = store.identify(user), store.history()
        evidence = None
        if version is None:
            if (version := history.champion) is None:
                raise InputError(f"{name} has no champion to roll back.")
        elif action == "approved":
            evidence = history.evidence_for_approval(version, reviewer.name)
        else:
            history.check_open(version)
        event = history.next_event(version, action, reviewer, reason=reason, evidence=evidence)
        return add(store, history, event)


def add(store: Store, history: History, event: Event) -> History:
    """Take a step. The alias moves first: if the rest fails, runs stop until it is repeated."""
    after = History(history.name, [*history.events, event])
    if after.champion != history.champion:
        store.move_alias(after.champion)
    store.record(event)
    store.show(after)
    return after
