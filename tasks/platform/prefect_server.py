"""An embedded Prefect server, in a process that lives only as long as the one that started it.

Prefect's own temporary server starts only once the client is imported, and outlives a client that
is killed. This one starts beside the client, and stops when its standard input closes.
"""

import gc
import os
import secrets
import socket
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock

from runoff.data_contracts.errors import InputError
from runoff.tasks.platform.environment import state_folder


@dataclass(frozen=True)
class Server:
    """Where a server listens. Requests wait in the socket's queue until it is ready."""

    api_url: str
    password: str
    log: Path
    is_new: bool


def server_environment() -> dict[str, str]:
    """The environment of a server on the embedded state."""
    folder = state_folder("prefect")
    inherited = {name: value for name, value in os.environ.items() if name != "PREFECT_API_URL"}
    return inherited | {
        "PREFECT_HOME": str(folder),
        "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "WARNING",
        "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
        "PREFECT_SERVER_DATABASE_TIMEOUT": "60",
        "PREFECT_SERVER_DATABASE_CONNECTION_TIMEOUT": "60",
    }


@contextmanager
def embedded_server() -> Iterator[Server]:
    """Run a server on a free loopback port, closed to the machine's other users by a password."""
    password = f"runoff:{secrets.token_urlsafe()}"
    log = state_folder("prefect") / "server.log"
    is_new = not log.exists()
    environment = server_environment() | {"PREFECT_SERVER_API_AUTH_STRING": password}
    with (
        log.open("ab") as errors,
        subprocess.Popen(
            # -P keeps a user's own `prefect.py` or `socket.py` out of the server.
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=errors,
            env=environment,
            start_new_session=True,
        ) as process,
    ):
        port = process.stdout.readline().strip() if process.stdout else b""
        if not port.isdigit():
            raise InputError(f"Prefect did not start. See {log}, or run with --untracked.")
        yield Server(f"http://127.0.0.1:{int(port)}/api", password, log, is_new)


def _serve() -> None:
    listener = socket.create_server(("127.0.0.1", 0))
    print(listener.getsockname()[1], flush=True)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    # Starting makes many lasting objects, and searching them for garbage would take seconds.
    gc.disable()

    import asyncio

    import uvicorn
    from prefect.server.api.server import create_app
    from prefect.server.database import provide_database_interface

    async def run() -> None:
        # Two first runs at once would both create the tables.
        with FileLock(Path(os.environ["PREFECT_HOME"]) / "migration.lock"):
            await provide_database_interface().create_db()
        gc.freeze()
        gc.enable()
        threading.Thread(target=stop_with_parent, daemon=True).start()
        await server.serve([listener])
        # Tearing the interpreter down would keep the user waiting for seconds more.
        os._exit(0)

    def stop_with_parent() -> None:
        os.read(sys.stdin.fileno(), 1)
        server.should_exit = True

    app = create_app(ephemeral=True, final=True)
    server = uvicorn.Server(uvicorn.Config(app, log_level="error", timeout_graceful_shutdown=2))
    asyncio.run(run())


if __name__ == "__main__":
    _serve()
