"""A quarter in the life of a team, on the real servers. The tests share it, and look at its end."""

import json
import socket
import subprocess
import sys
import time
from datetime import UTC, date, datetime, timedelta
from types import SimpleNamespace

import httpx
import pytest
from books import closes, pack, published, refused, succeed, write_book
from stack import PATIENCE_SECONDS, Stack, postgres_folder, wait_for

from runoff.data_contracts.grid import MONTH
from runoff.tasks.closes.book import last_month_end

pytestmark = pytest.mark.slow

PASSWORD = "only-for-this-test"
OVERRIDE = {"segment": "T1", "adjustment": 5000, "author": "Chief actuary", "reason": "<b>Law</b>"}


class Team:
    def __init__(self, stack, book):
        self.stack, self.book = stack, book
        login = {"timeout": PATIENCE_SECONDS, "trust_env": False}
        self.admin = "admin", stack.secrets["MLFLOW_ADMIN_PASSWORD"]
        self.mlflow = httpx.Client(base_url=stack.mlflow, auth=self.admin, **login)
        self.operator = "runoff", stack.secrets["PREFECT_PASSWORD"]
        self.prefect = httpx.Client(base_url=f"{stack.prefect}/api", auth=self.operator, **login)

    def registry(self, user, verb, *arguments, expect=succeed):
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("RUNOFF_HOME", str(self.stack.folder / user))
            patch.setenv("MLFLOW_TRACKING_URI", self.stack.mlflow)
            patch.setenv("MLFLOW_TRACKING_USERNAME", user)
            patch.setenv("MLFLOW_TRACKING_PASSWORD", PASSWORD)
            return expect("registry", verb, self.book, *arguments)

    def promote(self, version, model, as_of):
        self.registry("analyst", "submit", "--model", model, "--as-of", as_of)
        self.registry("analyst", "compare", version, "--every", "year")
        decision = "approve", version, "--reason", "Scores better"
        assert "cannot approve" in self.registry("analyst", *decision, expect=refused)
        as_another = self.registry("analyst", *decision, "--user", "reviewer", expect=refused)
        assert "knows you as analyst" in as_another
        self.registry("reviewer", *decision)

    def start(self, *command, **variables):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        variables = self.stack.environment("worker") | variables
        return subprocess.Popen(command, env=variables, cwd=self.stack.folder, **pipes)

    def run(self, *command, status=0, **variables):
        with self.start(*command, **variables) as process:
            said = process.stdout.read()
        assert process.returncode == status, said
        return said

    def flow_runs(self, **filters):
        return self.prefect.post("/flow_runs/filter", json=filters).raise_for_status().json()

    def work_the_schedule(self, late_for):
        """Serve until a run that is weeks late, and then one of the schedule's own, have ended."""
        with self.stack.running("worker"):
            self.stack.wait_until_healthy("worker")
            deployment = self.prefect.get("/deployments/name/monthly-close/motor").json()
            due = datetime.combine(late_for + timedelta(days=3), datetime.min.time(), UTC)
            state = {"type": "SCHEDULED", "state_details": {"scheduled_time": due.isoformat()}}
            path = f"/deployments/{deployment['id']}/create_flow_run"
            late = self.prefect.post(path, json={"state": state}).raise_for_status().json()

            def ended():
                runs = self.flow_runs(
                    deployments={"id": {"any_": [deployment["id"]]}}, sort="EXPECTED_START_TIME_ASC"
                )
                return len(runs) > 1 and all(each["end_time"] for each in runs[:2]) and runs[:2]

            runs = wait_for(ended, "the schedule")
        assert runs[0]["id"] == late["id"]
        return runs


@pytest.fixture(scope="module")
def quarter(tmp_path_factory, require):
    require((postgres_folder() / "initdb").exists(), "PostgreSQL")
    folder, last = tmp_path_factory.mktemp("team"), last_month_end("UTC")
    months = [MONTH.shift(last, step) for step in (-2, -1, 0)]
    book = write_book(
        folder / "motor",
        days_later=(last - date(2020, 12, 31)).days,
        monthly={"cron": "* * * * *", "retries": 1},
        committee={"yield_curve": {"1": 0.02, "10": 0.03}, "overrides": [OVERRIDE]},
    )
    with Stack(folder, book) as stack:
        stack.start_servers()
        team = Team(stack, book)
        for user in ("analyst", "reviewer"):
            account = {"username": user, "password": PASSWORD}
            team.mlflow.post("/api/2.0/mlflow/users/create", json=account).raise_for_status()
        team.promote(1, "chain-ladder", months[0])
        team.run("runoff", "monthly", book, "--as-of", str(months[0]))
        team.promote(2, "hierarchical-glm", months[0])
        scheduled = team.work_the_schedule(late_for=months[1])
        team.registry("reviewer", "rollback", "--reason", "The committee wants another month")

        rerun, before = ("runoff", "monthly", book), published(book)
        with socket.socket() as closed:
            closed.bind(("127.0.0.1", 0))
            address = f"http://127.0.0.1:{closed.getsockname()[1]}"
            without_mlflow = team.run(*rerun, status=2, MLFLOW_TRACKING_URI=address)
        with team.start(*rerun) as process:
            while process.poll() is None and not list(closes(book).glob(".*.draft/*/*/*.html")):
                time.sleep(0.02)
            process.kill()
        after_faults = published(book)
        team.run(*rerun)
        yield SimpleNamespace(
            team=team,
            book=book,
            months=months,
            scheduled=scheduled,
            without_mlflow=without_mlflow,
            published=(before, after_faults),
        )


def test_the_schedule_fires_by_itself_and_a_late_run_values_its_own_month(quarter):
    assert [(r["name"], r["state_type"], r["auto_scheduled"]) for r in quarter.scheduled] == [
        (f"Close motor up to {quarter.months[1]}", "COMPLETED", False),
        (f"Close motor up to {quarter.months[2]}", "COMPLETED", True),
    ]


def test_three_months_follow_the_champion_and_a_rerun_follows_the_rollback(quarter):
    labels = [*(f"{month}/r1" for month in quarter.months), f"{quarter.months[2]}/r2"]
    packs = [pack(quarter.book, label) for label in labels]
    assert [each["version"] for each in packs] == [1, 2, 2, 1]
    assert [each["previous"] for each in packs] == [None, labels[0], labels[1], labels[1]]
    changed = [each["movement"]["total"]["change_of_model"] != 0 for each in packs[1:]]
    assert changed == [True, False, True]
    history = quarter.team.registry("reviewer", "history")
    assert "version 2 rolled back by reviewer: The committee" in history
    assert history.count("approved by reviewer:") == 2 and "not verified" not in history


def test_with_mlflow_down_or_killed_while_publishing_a_run_changes_nothing(quarter):
    assert "Attempt 1 failed" in quarter.without_mlflow
    assert "Traceback" not in quarter.without_mlflow
    before, after = quarter.published
    assert before == after and before.items() < published(quarter.book).items()


def test_a_request_without_credentials_is_refused(quarter):
    stack = quarter.team.stack
    for login in (None, ("admin", "a-mistyped-password")):
        with httpx.Client(auth=login, trust_env=False, timeout=PATIENCE_SECONDS) as client:
            assert client.post(f"{stack.prefect}/api/flow_runs/filter").status_code == 401
            models = client.get(f"{stack.mlflow}/api/2.0/mlflow/registered-models/search")
            assert models.status_code == 401
    assert "check the login" in quarter.team.registry("nobody", "list", expect=refused)


def test_a_registered_model_reserves_a_ledger_in_a_new_process(quarter):
    request = {"ledger": str(quarter.book), "as_of": str(quarter.months[0])}
    script = "import mlflow; model = mlflow.pyfunc.load_model('models:/motor@champion')\n"
    script += f"print(model.predict({request})['reserve'][0])"
    said = quarter.team.run(sys.executable, "-c", script, MLFLOW_DISABLE_TELEMETRY="true")
    expected = pack(quarter.book, f"{quarter.months[0]}/r1")["reserve"]["model"]
    assert float(said.split()[-1]) == pytest.approx(expected, abs=0.02)


def test_a_dump_restores_the_registry(quarter):
    postgres = quarter.team.stack.postgres
    dump = postgres("pg_dump", "--format=custom", "mlflow")
    postgres("createdb", "--owner=servers", "restored")
    postgres("pg_restore", "--clean", "--if-exists", "--dbname=restored", input=dump)
    query = "SELECT name, alias, version FROM registered_model_aliases"
    assert postgres("psql", "-At", "-c", query, "restored", text=True) == "motor|champion|1\n"


def open_page(browser, address, **options):
    page = browser.new_context(viewport={"width": 1400, "height": 1000}, **options).new_page()
    page.set_default_timeout(PATIENCE_SECONDS * 1000 / 3)
    page.goto(address)
    return page


def amount(text):
    return int(text.replace(",", ""))


def check_drawn(page):
    assert page.evaluate(
        "document.images.length && [...document.images].every(i => i.naturalWidth)"
    )
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_the_pack_adds_up_on_a_first_page_that_fits_one_sheet(quarter, browser):
    label = f"{quarter.months[2]}/r1"
    page = open_page(browser, (closes(quarter.book) / label / "pack.html").as_uri())
    check_drawn(page)
    *steps, closing = map(amount, page.locator("#movement td:last-child").all_inner_texts())
    booked = pack(quarter.book, label)["reserve"]["booked"]
    assert sum(steps) == closing == amount(page.inner_text("#booked")) == round(booked)
    assert "version 2" in page.inner_text("#standing")
    assert "<b>Law</b>" in page.inner_text("#judgement")
    # A4 less its margins, in CSS pixels.
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 672, "height": 1001})
    assert page.locator("#first-page").bounding_box()["height"] < 1001


def test_the_comparison_page_shows_both_models_and_the_effect(quarter, browser):
    folder = closes(quarter.book) / "reviews/v2"
    page = open_page(browser, (folder / "comparison.html").as_uri())
    check_drawn(page)
    effect = json.loads((folder / "comparison.json").read_text())["reserve"]["effect"]
    assert amount(page.inner_text("#effect")) == round(effect)
    for label in ("Champion: version 1, chain-ladder", "Challenger: version 2, hierarchical-glm"):
        assert label in page.inner_text("body")


def test_prefects_page_shows_the_runs_by_name(quarter, browser):
    page = open_page(browser, f"{quarter.team.stack.prefect}/runs")
    page.fill("input[type=password]", ":".join(quarter.team.operator))
    page.keyboard.press("Enter")
    page.locator("input[type=password]").wait_for(state="detached")
    page.goto(f"{quarter.team.stack.prefect}/runs")
    for name in (f"Close motor up to {quarter.months[2]}", f"at {quarter.months[2]}, revision 2"):
        page.get_by_text(name).first.wait_for()


def test_mlflows_page_shows_the_runs_by_name(quarter, browser):
    team = quarter.team
    found = team.mlflow.get("/api/2.0/mlflow/experiments/get-by-name?experiment_name=monthly")
    address = (
        f"{team.stack.mlflow}/#/experiments/{found.json()['experiment']['experiment_id']}/runs"
    )
    login = dict(zip(("username", "password"), team.admin, strict=True))
    page = open_page(browser, address, http_credentials=login)
    for month in quarter.months:
        page.get_by_text(f"motor at {month}, revision 1").first.wait_for()
