"""The product installed away from its checkout."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).resolve().parents[2]
UV = Path(sys.executable).with_name("uv")


def run(*command, cwd=None):
    subprocess.run(list(map(str, command)), cwd=cwd, check=True)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_main_job_runs_beside_a_users_own_modules(source, tmp_path):
    if not (CHECKOUT / ".git").exists() or not shutil.which("git"):
        pytest.skip("needs a git checkout")
    clone, venv, work = tmp_path / "clone", tmp_path / "venv", tmp_path / "work"
    run("git", "clone", "--quiet", CHECKOUT, clone)
    package = f"runoff @ git+{clone.as_uri()}"
    if source == "wheel":
        run(UV, "build", "--quiet", "--wheel", "--out-dir", tmp_path, clone)
        (package,) = tmp_path.glob("*.whl")
    run(UV, "venv", "--quiet", "--python", sys.executable, venv)
    python, lock = venv / "bin/python", CHECKOUT / "constraints.txt"
    run(UV, "pip", "install", "--quiet", "--python", python, "-c", lock, package, cwd=tmp_path)
    shutil.rmtree(clone)
    work.mkdir()
    for name in ("models", "tasks", "flows", "app"):
        (work / f"{name}.py").write_text("raise SystemExit('a module of the user was imported')")
    run(venv / "bin/runoff", "demo", "--out", "demo", cwd=work)
    assert json.loads((work / "demo/summary.json").read_text())["reserve"]["total"]["mean"] > 0
