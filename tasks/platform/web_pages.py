"""Serving the pages of Prefect and MLflow on the embedded state, on loopback only."""

import os
import signal
import socket
import subprocess
import sys
import time
import webbrowser
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPException
from pathlib import Path

from runoff.data_contracts.errors import InputError
from runoff.tasks.platform import environment, tracking
from runoff.tasks.platform.prefect_server import server_environment
from runoff.tasks.platform.progress import say

HOST = "127.0.0.1"
LONGEST_START_SECONDS = 600


@dataclass(frozen=True)
class _Server:
    name: str
    port: int
    health: str
    process: subprocess.Popen[bytes]
    log: Path

    def check_running(self) -> None:
        if self.process.poll() is not None:
            raise InputError(f"{self.name} stopped. See {self.log}.")

    def wait_until_ready(self) -> None:
        deadline = time.monotonic() + LONGEST_START_SECONDS
        while time.monotonic() < deadline:
            self.check_running()
            connection = HTTPConnection(HOST, self.port, timeout=5)
            with suppress(OSError, HTTPException):
                connection.request("GET", self.health)
                if connection.getresponse().status == 200:
                    return
            connection.close()
            time.sleep(0.3)
        raise InputError(f"{self.name} did not start. See {self.log}.")


def serve(prefect_port: int, mlflow_port: int, *, open_browser: bool) -> None:
    """Serve until interrupted. A server that the environment names is shown, not started."""
    environment.set_defaults()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if prefect_port == mlflow_port:
        raise InputError("Prefect and MLflow need a port each. Change --mlflow-port.")
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        pages, servers = {}, []
        if named := os.environ.get("PREFECT_API_URL"):
            pages["Prefect"] = named.rstrip("/").removesuffix("/api")
        else:
            servers.append(stack.enter_context(full_prefect(prefect_port)))
        if tracking.tracking_uri().startswith("http"):
            pages["MLflow"] = tracking.tracking_uri()
        else:
            servers.append(stack.enter_context(_mlflow(mlflow_port)))
        if servers:
            say("Starting the servers...")
        for server in servers:
            server.wait_until_ready()
            pages[server.name] = f"http://{HOST}:{server.port}"
        for name, address in pages.items():
            say(f"{name}: {address}")
            if open_browser and sys.stdout.isatty():
                webbrowser.open(address)
        if servers:
            say("Press Ctrl-C to stop.")
        while servers:
            for server in servers:
                server.check_running()
            time.sleep(0.5)


def full_prefect(port: int) -> AbstractContextManager[_Server]:
    """A Prefect server on the embedded state, with its page and its scheduler."""
    variables = server_environment() | {
        "PREFECT_UI_API_URL": f"http://{HOST}:{port}/api",
        "PREFECT_UI_STATIC_DIRECTORY": str(environment.state_folder("prefect") / "ui"),
        "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
        # No other web site that the user has open may call this server.
        "PREFECT_SERVER_CORS_ALLOWED_ORIGINS": f"http://{HOST}:{port},http://localhost:{port}",
    }
    command = ["prefect", "server", "start"]
    return _started("Prefect", command, port, "/api/health", variables)


def _mlflow(port: int) -> AbstractContextManager[_Server]:
    command = ["mlflow", "server", "--backend-store-uri", tracking.tracking_uri()]
    command += ["--workers", "1", "--no-serve-artifacts", "--default-artifact-root"]
    command.append(str(environment.state_folder("mlflow") / "artifacts"))
    variables = {**os.environ, "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    return _started("MLflow", command, port, "/health", variables)


@contextmanager
def _started(
    name: str, command: Sequence[str], port: int, health: str, variables: Mapping[str, str]
) -> Iterator[_Server]:
    try:
        socket.create_server((HOST, port)).close()
    except OSError as error:
        raise InputError(
            f"Port {port} cannot be used ({os.strerror(error.errno or 0)}). "
            f"Choose another with --{name.lower()}-port."
        ) from error
    folder = environment.state_folder(name.lower())
    with (folder / "ui.log").open("wb") as log:
        process = subprocess.Popen(
            [sys.executable, "-m", *command, "--host", HOST, "--port", str(port)],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            env=variables,
            cwd=folder,
            start_new_session=True,
        )
    try:
        yield _Server(name, port, health, process, folder / "ui.log")
    finally:
        # Each server has workers of its own, so the whole group is stopped.
        with suppress(ProcessLookupError):
            if sys.platform == "win32":
                process.terminate()
            else:
                os.killpg(process.pid, signal.SIGTERM)
        process.wait()
