"""`runoff registry` and its commands."""

from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from runoff.commands.options import Model, SettingsPath, date_option

if TYPE_CHECKING:
    from runoff.tasks.registry.history import Action

group = typer.Typer(
    help="Review the models that monthly runs may use.", no_args_is_help=True, rich_markup_mode=None
)

Version = Annotated[int, typer.Argument(metavar="VERSION", min=1, help="As `list` shows it.")]
Reason = Annotated[str, typer.Option(metavar="TEXT", help="Why. The history keeps it.")]
User = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="Who you are, where MLflow has no logins.  [default: login]"),
]
AsOf = Annotated[date | None, date_option("--as-of", "Today's date.  [default: the last close]")]


@group.command()
def submit(
    settings: SettingsPath,
    as_of: AsOf = None,
    model: Model = None,
    reason: Annotated[str | None, typer.Option(metavar="TEXT", help="What it improves.")] = None,
    user: User = None,
) -> None:
    """Fit the settings' recipe, and register it as a new version."""
    from runoff.flows import review
    from runoff.tasks.closes.book import open_book
    from runoff.tasks.platform.progress import say

    event = review.submit(open_book(settings, model=model), as_of, reason, user)
    say(f"{event.user} submitted version {event.version} of {event.name}: {event.model}.")
    say(f"Next: runoff registry compare {settings} {event.version}")


@group.command("list")
def list_versions(settings: SettingsPath) -> None:
    """Show each version and where it stands."""
    from runoff.tasks.closes.book import open_book
    from runoff.tasks.closes.terminal import version_list
    from runoff.tasks.platform.progress import say
    from runoff.tasks.registry.review import read_history

    say(version_list(read_history(open_book(settings).name)))


@group.command()
def compare(
    settings: SettingsPath,
    version: Version,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="[default: reviews/vN, among the closes]")
    ] = None,
    as_of: AsOf = None,
    first: Annotated[date | None, date_option("--from", "[default: two years before --to]")] = None,
    last: Annotated[date | None, date_option("--to", "[default: a horizon before today]")] = None,
    every: Annotated[str, typer.Option(metavar="LENGTH", help="Between dates.")] = "6 months",
    horizon: Annotated[str, typer.Option(metavar="LENGTH", help="How far to score.")] = "1y",
    user: User = None,
) -> None:
    """Back-test a version against the champion, and show its effect on today's reserve."""
    from runoff.flows import review
    from runoff.tasks.closes.book import open_book
    from runoff.tasks.closes.terminal import comparison_summary
    from runoff.tasks.platform.progress import say

    book, dates = open_book(settings), review.ComparisonDates(as_of, first, last, every, horizon)
    out = out or book.folder / "reviews" / f"v{version}"
    say(comparison_summary(review.compare(book, version, dates, out, user).summary))
    say(f"Page: {out.resolve() / 'comparison.html'}")


@group.command()
def approve(settings: SettingsPath, version: Version, reason: Reason, user: User = None) -> None:
    """Make a compared version the champion. Its submitter cannot."""
    _decide(settings, "approved", version, reason, user)


@group.command()
def reject(settings: SettingsPath, version: Version, reason: Reason, user: User = None) -> None:
    """Turn a version down."""
    _decide(settings, "rejected", version, reason, user)


@group.command()
def rollback(settings: SettingsPath, reason: Reason, user: User = None) -> None:
    """Return to the champion before this one."""
    _decide(settings, "rolled back", None, reason, user)


@group.command()
def history(settings: SettingsPath) -> None:
    """Show every submission, comparison and decision."""
    from runoff.tasks.closes.book import open_book
    from runoff.tasks.closes.terminal import history_list
    from runoff.tasks.platform.progress import say
    from runoff.tasks.registry.review import read_history

    say(history_list(read_history(open_book(settings).name)))


def _decide(
    settings: Path, action: "Action", version: int | None, reason: str, user: str | None
) -> None:
    from runoff.tasks.closes.book import open_book
    from runoff.tasks.closes.terminal import decision_summary
    from runoff.tasks.platform.progress import say
    from runoff.tasks.registry.review import decide

    say(decision_summary(decide(open_book(settings).name, action, version, reason, user)))
