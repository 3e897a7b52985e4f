"""`docker-compose.yml`, as far as it can be checked without running it."""

import re
import subprocess
import sys

from stack import COMPOSE, ROOT, compose_file


def test_the_file_meets_the_compose_schema():
    command = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec"]
    checked = subprocess.run([*command, COMPOSE], capture_output=True, text=True, check=False)
    assert checked.returncode == 0, checked.stdout


def test_services_are_pinned_checked_and_on_loopback():
    for service in compose_file()["services"].values():
        assert service["healthcheck"]["test"]
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
        assert "build" in service or re.search(r":\d+\.\d+", service["image"])
    assert re.search(r"FROM python:\d+\.\d+\.\d+", (ROOT / "Dockerfile").read_text())


def test_every_secret_comes_from_the_env_file_and_has_no_default():
    example = dict(re.findall(r"^(\w+)=(.*)$", (ROOT / ".env.example").read_text(), re.M))
    assert set(re.findall(r"\$\{(\w+)", COMPOSE.read_text())) == set(example)
    assert not any(example.values())
    for service in compose_file()["services"].values():
        for name, value in service.get("environment", {}).items():
            assert ":?" in value or not re.search("PASSWORD|SECRET|AUTH_STRING", name)
