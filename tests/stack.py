"""The services of `docker-compose.yml`, started without Docker.

Commands, variables, configs and health checks are the file's own. Only hosts, ports and folders
are replaced, by loopback, free ports and a temporary folder.
"""

import os
import re
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import yaml

ROOT = Path(__file__).resolve().parents[1]
COMPOSE = ROOT / "docker-compose.yml"
PATIENCE_SECONDS = 900


def compose_file():
    return yaml.safe_load(COMPOSE.read_text())


def postgres_folder():
    return max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=Path()).parent


def wait_for(condition, what):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (result := condition()):
        assert time.monotonic() < deadline, f"Gave up waiting for {what}"
        time.sleep(2)
    return result


class Stack(ExitStack):
    """Closing it stops every process that it started."""

    def __init__(self, folder, ledger):
        super().__init__()
        self.folder, self.ledger, self.processes = folder, ledger, {}
        with ExitStack() as held:
            self.ports = {
                port: held.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
                for port in ("5432", "4200", "5000", "8080")
            }
        names = re.findall(r"\$\{(\w+):\?", COMPOSE.read_text())
        self.secrets = {name: secrets.token_hex(12) for name in names}
        self.file = compose_file()
        self.prefect, self.mlflow = (f"http://127.0.0.1:{self.ports[p]}" for p in ("4200", "5000"))

    def native(self, text, service):
        text = re.sub(r"\b(postgres|prefect|mlflow)(?=:\d)|0\.0\.0\.0", "127.0.0.1", text)
        text = re.sub(rf"\b({'|'.join(self.ports)})\b", lambda m: str(self.ports[m[1]]), text)
        text = re.sub(r"^/(state|config)\b", rf"{self.folder / service}/\1", text)
        text = re.sub(r"\$\{(\w+):[^}]*}", lambda m: self.secrets.get(m[1], ""), text)
        return str(self.ledger) if text == "/ledger" else text

    def environment(self, service):
        own = self.file["services"][service]["environment"]
        ours = ("PREFECT_", "MLFLOW_", "RUNOFF_", "PG")
        inherited = {k: v for k, v in os.environ.items() if not k.startswith(ours)}
        path = os.pathsep.join(
            map(str, (Path(sys.executable).parent, postgres_folder(), os.defpath))
        )
        inherited |= {"PATH": path, "DO_NOT_TRACK": "true", "NO_PROXY": "127.0.0.1"}
        return inherited | {name: self.native(value, service) for name, value in own.items()}

    def config(self, name):
        return self.native(self.file["configs"][name]["content"], name)

    @contextmanager
    def running(self, service, command=None, **options):
        own, home = self.file["services"][service], self.folder / service
        (home / "config").mkdir(parents=True, exist_ok=True)
        for each in own.get("configs", ()):
            (home / "config" / Path(each["target"]).name).write_text(self.config(each["source"]))
        command = command or [self.native(each, service) for each in own["command"]]
        options = {"cwd": home, "env": self.environment(service), **options}
        with (home / "log").open("wb") as log:
            process = subprocess.Popen(
                command, stdout=log, stderr=log, start_new_session=True, **options
            )
        self.processes[service] = process
        try:
            yield
        finally:
            with suppress(ProcessLookupError, subprocess.TimeoutExpired):
                os.killpg(process.pid, signal.SIGINT)
                process.wait(60)
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()

    def wait_until_healthy(self, service):
        test = self.file["services"][service]["healthcheck"]["test"][1:]
        command, variables = (
            [self.native(each, service) for each in test],
            self.environment(service),
        )

        def is_healthy():
            log = (self.folder / service / "log").read_text()
            assert self.processes[service].poll() is None, log
            return not subprocess.run(command, env=variables, capture_output=True).returncode

        wait_for(is_healthy, service)

    def start_servers(self):
        self._start_postgres()
        for service in ("prefect", "mlflow"):
            self.enter_context(self.running(service))
        for service in ("prefect", "mlflow"):
            self.wait_until_healthy(service)

    def postgres(self, program, *arguments, **options):
        """Run one of PostgreSQL's clients as its superuser, and give what it prints."""
        login = {"PGHOST": "127.0.0.1", "PGPORT": str(self.ports["5432"]), "PGUSER": "postgres"}
        login["PGPASSWORD"] = self.secrets["POSTGRES_PASSWORD"]
        command = [postgres_folder() / program, *arguments]
        return subprocess.check_output(command, env=login, **options)

    def _start_postgres(self):
        """What the image's entry point does. PostgreSQL refuses to run as root."""
        home = Path(self.enter_context(tempfile.TemporaryDirectory()))
        (home / "password").write_text(self.secrets["POSTGRES_PASSWORD"])
        options = {"cwd": home, "env": self.environment("postgres")}
        if os.geteuid() == 0:
            shutil.chown(home, "postgres")
            options["user"] = "postgres"
        own = options["env"]["POSTGRES_INITDB_ARGS"]
        create = ["initdb", "data", own, "-U", "postgres", "--pwfile=password", "-E", "UTF8", "-N"]
        subprocess.run(create, check=True, capture_output=True, **options)
        serve = [
            "postgres",
            "-D",
            "data",
            "-h",
            "127.0.0.1",
            "-p",
            str(self.ports["5432"]),
            "-k",
            "",
        ]
        self.enter_context(self.running("postgres", [*serve, "-F"], **options))
        self.wait_until_healthy("postgres")
        self.postgres("psql", "-v", "ON_ERROR_STOP=1", input=self.config("databases").encode())
