"""The manual's examples, run."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import polars as pl
import pytest
import typer
from support import run_command

import runoff
from runoff.cli import app
from runoff.tasks.settings.file import settings_from

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def blocks(page, *languages):
    found = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    return [text for language, text in found if language in languages]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{path}#{anchor}"


@each_page
def test_settings_are_accepted_and_commands_have_their_options(page):
    for text in blocks(page, "toml"):
        tables = tomllib.loads(text)
        is_whole = all(isinstance(table, dict) and "path" not in table for table in tables.values())
        assert settings_from(tables if is_whole else {"ledger": tables})
    for text in blocks(page, "", "sh", "bash", "console"):
        for line in re.findall(r"^(?:\$ )?runoff (.*)", text.replace("\\\n", " "), re.MULTILINE):
            words, command = shlex.split(line, comments=True), typer.main.get_command(app)
            while hasattr(command, "commands"):
                command = command.commands[words.pop(0)]
            known = {flag for each in command.params for flag in (*each.opts, *each.secondary_opts)}
            assert set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", " ".join(words))) <= known, line


@pytest.mark.parametrize(
    "page",
    [ROOT / "README.md", ROOT / "docs/reserving.md", ROOT / "docs/triangle-files.md"],
    ids=["readme", "reserving", "triangles"],
)
def test_the_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_command("generate", "baseline", "--claims", 500, "--out", "ledger")
    (example,) = blocks(page, "python")
    names = {}
    exec(example, names)
    assert names["result"].mean > 0


def test_a_new_model_with_options_takes_one_folder_and_one_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_command("generate", "baseline", "--claims", 500, "--out", "ledger")
    with Path("ledger/runoff.toml").open("a") as settings:
        settings.write("\n[model.multiple]\nfactor = 0.25\n")
    # Links keep the kernels' own paths, and so their caches.
    shutil.copytree(
        Path(runoff.__file__).parent,
        "site/runoff",
        ignore=shutil.ignore_patterns("__pycache__"),
        copy_function=os.symlink,
    )
    folder, catalogue = (
        Path("site/runoff/models/development/multiple"),
        Path("site/runoff/models/catalogue.py"),
    )
    folder.mkdir()
    texts = "", *blocks(ROOT / "docs/architecture.md", "python")
    for name, text in zip(("__init__.py", "options.py", "model.py"), texts, strict=True):
        (folder / name).write_text(text)
    line = '"multiple": "runoff.models.development.multiple.model",'
    text = catalogue.read_text().replace("CLAIM_MODELS = {", "CLAIM_MODELS = {" + line)
    catalogue.unlink()
    catalogue.write_text(text)

    monkeypatch.setenv("PYTHONPATH", "site")
    options = [
        "--model",
        "multiple",
        "--as-of",
        "2020-12-31",
        "--out",
        "out",
        "--paths",
        "10",
        "--untracked",
    ]
    main = "from runoff.cli import run; run()"
    subprocess.run([sys.executable, "-c", main, "reserve", "ledger", *options], check=True)
    claims = pl.read_csv("out/claims.csv").filter(pl.col("reserve_mean") > 0)
    assert (claims["reserve_mean"] / claims["paid_to_date"]).mean() == pytest.approx(0.25)
    assert "factor = 0.25" in Path("out/recipe.toml").read_text()
