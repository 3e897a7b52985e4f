"""`runoff ui`."""

from typing import Annotated

import typer


def command(
    prefect_port: Annotated[int, typer.Option(metavar="PORT", min=1, max=65535)] = 4200,
    mlflow_port: Annotated[int, typer.Option(metavar="PORT", min=1, max=65535)] = 5000,
    browser: Annotated[bool, typer.Option(help="Open the pages in a browser.")] = True,
) -> None:
    """Open the web pages of Prefect and MLflow on past runs."""
    from runoff.tasks.platform.web_pages import serve

    serve(prefect_port, mlflow_port, open_browser=browser)
