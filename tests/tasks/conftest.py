import json
import os
import shutil
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from books import close, write_book


@pytest.fixture(scope="session")
def october(tmp_path_factory):
    """A book of the chain ladder with one close, to be copied."""
    folder = tmp_path_factory.mktemp("october")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("RUNOFF_HOME", str(folder / "home"))
        for name in ("MLFLOW_TRACKING_URI", "RUNOFF_WEBHOOK"):
            patch.delenv(name, raising=False)
        finished = close(write_book(folder / "motor"), "2020-10-31")
    assert finished.status == 0, finished.error
    return folder / "motor"


@pytest.fixture
def book(october, tmp_path, monkeypatch):
    monkeypatch.delenv("RUNOFF_WEBHOOK", raising=False)
    return shutil.copytree(october, tmp_path / "motor")


@pytest.fixture
def webhook():
    """The address of a listener on loopback, and the list of what it is sent."""
    received = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            received.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(204)
            self.end_headers()

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/hook", received
        server.shutdown()


@pytest.fixture(scope="session")
def require():
    """Skip a test whose program is not installed, except in CI, where that is a failure."""

    def found(path, name):
        if not path:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
        return path

    return found


@pytest.fixture(scope="module")
def browser(require):
    """Headless Chromium, which can reach nothing but loopback."""
    from playwright.sync_api import sync_playwright

    program = require(shutil.which("chromium"), "Chromium")
    only_loopback = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    options = {"args": [only_loopback, "--no-proxy-server"], "timeout": 300_000}
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, **options)
