"""Closes and a registry that the release left behind carry on."""

import pytest
from released import surface
from released.surface import AS_OF, NEXT_MONTH, read_json, succeed
from support import run_command

from runoff.tasks.platform.environment import set_defaults

CHAMPION = 2


@pytest.mark.parametrize("tracking", [["--untracked"], pytest.param([], marks=pytest.mark.slow)])
def test_the_next_month_opens_from_the_last_close_with_the_champion(tracking, closes, registry):
    before = {path: path.read_bytes() for path in closes.rglob("*.*") if path.is_file()}
    succeed("monthly", "motor", "--as-of", NEXT_MONTH, "--catch-up", *tracking)
    assert all(path.read_bytes() == content for path, content in before.items())

    folder = closes / NEXT_MONTH / "r1"
    record, pack = read_json(folder / "record.json"), read_json(folder / "pack.json")
    assert record["previous"] == f"{AS_OF}/r1"
    assert (pack["provisional"], pack["version"]) == (False, CHAMPION)
    movement = pack["movement"]["total"]
    assert movement["opening"] == read_json(closes / AS_OF / "r1/pack.json")["reserve"]["booked"]
    assert movement["closing"] == pack["reserve"]["booked"] > 0
    assert movement["change_of_model"] == 0
    # The stored inputs are read as the very ledger that they were made from.
    assert len((folder / "restatements.csv").read_text().splitlines()) == 1
    assert not surface.lost_outputs("monthly", folder)


@pytest.mark.parametrize("month", ["2016-10-31", AS_OF])
def test_a_close_opens_for_reproduction(month, closes):
    """Status 1 says that a refit gives other figures, as a mended model may. 2 is unreadable."""
    finished = run_command("reproduce", closes / month / "r1")
    assert finished.status in (0, 1) and month in finished.out, finished.error


def test_the_history_holds_every_step(motor, registry):
    *steps, standing = succeed("registry", "history", "motor").splitlines()
    expected = [
        "version 1 submitted by actuary",
        "version 1 compared by actuary",
        "version 1 approved by reviewer (not verified): The back-test supports it",
        "version 1 rolled back by reviewer",
        "version 2 submitted by actuary",
        "version 2 compared by actuary",
        "version 2 approved by reviewer",
        "version 3 submitted by actuary",
        "version 3 rejected by reviewer",
    ]
    assert all(words in step for words, step in zip(expected, steps, strict=True))
    assert f"champion of motor is version {CHAMPION}" in standing
    assert "rejected" in succeed("registry", "list", "motor")


def test_a_new_version_is_reviewed_against_the_stored_champion(closes, registry):
    submit = "--model", "chain-ladder", "--user", "actuary"
    assert "version 4" in succeed("registry", "submit", "motor", *submit)
    dates = "--from", "2015-11-30", "--to", "2015-11-30"
    succeed("registry", "compare", "motor", 4, *dates, "--user", "actuary")
    assert read_json(closes / "reviews/v4/comparison.json")["champion"] == CHAMPION
    decision = "--reason", "Simpler", "--user", "reviewer"
    assert "is version 4" in succeed("registry", "approve", "motor", 4, *decision)
    assert f"is version {CHAMPION}" in succeed("registry", "rollback", "motor", *decision)


def test_the_champion_loads_through_mlflow_and_predicts(motor, registry, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", registry)
    set_defaults()
    import mlflow.pyfunc

    model = mlflow.pyfunc.load_model("models:/motor@champion")
    assert model.metadata.flavors["python_function"]["loader_module"] == (
        "runoff.tasks.registry.pyfunc"
    )
    (row,) = model.predict({"ledger": "motor", "as_of": AS_OF}).to_dict("records")
    assert {"as_of", "reserve", "sd", "rbns", "ibnr", "q0.5", "q0.995"} <= row.keys()
    assert row["as_of"] == AS_OF and row["reserve"] > 0
    assert row["reserve"] == pytest.approx(row["rbns"] + row["ibnr"])
