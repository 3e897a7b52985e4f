"""Deploying a book's schedule on Prefect, and working it until stopped."""

import os
import signal
from contextlib import ExitStack, suppress
from importlib import import_module

from runoff.tasks.closes.book import Book
from runoff.tasks.platform import environment
from runoff.tasks.platform.files import home
from runoff.tasks.platform.orchestration import NO_SERVER, check_health
from runoff.tasks.platform.progress import say
from runoff.tasks.platform.version import code_version
from runoff.tasks.platform.web_pages import HOST, full_prefect
from runoff.tasks.settings.monthly import Monthly


def serve(flow_path: str, book: Book, schedule: Monthly, port: int) -> None:
    """Serve the flow at this module path. Unless a server is named, one is started on `port`."""
    environment.set_defaults()
    # Runs start in processes of their own, which must find the same state.
    os.environ["RUNOFF_HOME"] = str(home())
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        if not os.environ.get("PREFECT_API_URL"):
            say(f"Starting Prefect on http://{HOST}:{port}...")
            stack.enter_context(full_prefect(port)).wait_until_ready()
            os.environ["PREFECT_API_URL"] = f"http://{HOST}:{port}/api"
        # Prefect reads the environment when it is imported.
        import prefect
        from prefect.deployments.runner import EntrypointType
        from prefect.schedules import Cron

        check_health(NO_SERVER)
        module, _, name = flow_path.rpartition(".")
        deployment = getattr(import_module(module), name).to_deployment(
            book.name,
            schedule=Cron(schedule.cron, timezone=schedule.timezone),
            parameters={"settings": str(book.path), "timezone": schedule.timezone},
            version=code_version(),
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
        say(f'Closing {book.name} at "{schedule.cron}", {schedule.timezone}. Press Ctrl-C to stop.')
        # The schedule stays on when the worker stops, so that it finds its late runs on return.
        prefect.serve(deployment, pause_on_shutdown=False, print_starting_message=False, limit=1)
