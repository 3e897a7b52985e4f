"""`runoff schedule`."""

from typing import Annotated

import typer

from runoff.commands import options


def command(
    settings: options.SettingsPath,
    cron: Annotated[str | None, typer.Option(help='When to run.  [default: "0 6 3 * *"]')] = None,
    timezone: Annotated[
        str | None, typer.Option(metavar="ZONE", help="Such as Europe/Brussels.  [default: UTC]")
    ] = None,
    prefect_port: Annotated[
        int, typer.Option(metavar="PORT", min=1, max=65535, help="Unless PREFECT_API_URL is set.")
    ] = 4200,
) -> None:
    """Deploy the monthly close on a Prefect schedule, and serve it until stopped."""
    from runoff.data_contracts.strict import checked
    from runoff.tasks.closes.book import open_book
    from runoff.tasks.closes.serving import serve
    from runoff.tasks.settings.monthly import Monthly

    book = open_book(settings)
    monthly = book.settings.monthly
    chosen = {"cron": cron or monthly.cron, "timezone": timezone or monthly.timezone}
    schedule = checked(Monthly, chosen, origin="options")
    serve("runoff.flows.scheduled.monthly_close", book, schedule, prefect_port)
