"""`runoff registry`, on the embedded MLflow store, and the rules of a review."""

import json

import pytest
from books import close, closes, pack, refused, succeed, write_settings

from runoff.data_contracts.errors import InputError
from runoff.tasks.registry.history import Event, History
from runoff.tasks.registry.store import opened


def history(*steps):
    """Each step is a version and an action, taken against the champion of its day."""
    events = []
    for version, action in steps:
        who = "Analyst" if action == "submitted" else "reviewer"
        own = {"user": who, "verified": False, "champion": History("m", events).champion}
        events.append(Event(name="m", version=version, action=action, evidence="run", **own))
    return History("m", events)


FIRST = (1, "submitted"), (1, "compared"), (1, "approved")


@pytest.mark.parametrize(
    ("steps", "reviewer", "message"),
    [
        (FIRST, "reviewer", "no version 2"),
        ([(2, "submitted")], "reviewer", "no current evidence"),
        ([(2, "submitted"), (2, "compared")], "analyst", "cannot approve"),
        ([(2, "submitted"), (2, "compared"), *FIRST], "reviewer", "against version 1"),
        ([(2, "submitted"), (2, "compared"), (2, "rejected")], "reviewer", "rejected"),
        (
            [(2, "submitted"), (2, "compared"), (2, "approved"), (2, "rolled back")],
            "reviewer",
            "no current evidence",
        ),
    ],
)
def test_approval_needs_current_evidence_and_a_second_person(steps, reviewer, message):
    with pytest.raises(InputError, match=message):
        history(*steps).evidence_for_approval(2, reviewer)


def test_rollbacks_walk_back_through_the_champions():
    steps = [(version, action) for version in (1, 2, 3) for _, action in FIRST]
    steps += [(3, "rolled back"), (2, "rolled back"), (1, "rolled back")]
    assert [history(*steps[:n]).champion for n in range(9, 13)] == [3, 2, 1, None]


@pytest.mark.slow
def test_an_approved_recipe_is_used_until_it_is_rolled_back(book):
    write_settings(book, model={"triangle": {"tail": 1.1}})
    assert "version 1" in succeed("registry", "submit", book, "--user", "analyst")
    write_settings(book)
    approve = "registry", "approve", book, 1, "--user", "reviewer", "--reason"
    assert "compare" in refused(*approve, "Has a tail")
    succeed("registry", "compare", book, 1, "--every", "year")
    compared = json.loads((closes(book) / "reviews/v1/comparison.json").read_text())
    assert compared["changes"] == [
        {"setting": "grid", "before": "", "after": "year"},
        {"setting": "diagnostics", "before": "true", "after": "false"},
        {"setting": "triangle.tail", "before": "1.0", "after": "1.1"},
    ]
    opening = pack(book, "2020-10-31/r1")["reserve"]["model"]
    assert compared["reserve"]["before"]["mean"] == pytest.approx(opening, abs=0.02)
    assert compared["standard"]["dates_shared"] == compared["dates_shared"] > 0
    assert len(compared["backtest"]["ranking"]) == 3
    assert "--reason" in refused(*approve, " ")
    assert "champion of motor is version 1" in succeed(*approve, "Has a tail")

    assert close(book, "2020-10-31").status == 0
    approved = pack(book, "2020-10-31/r2")
    assert (approved["provisional"], approved["version"]) == (False, 1)
    effect = approved["reserve"]["model"] - opening
    assert effect == pytest.approx(compared["reserve"]["effect"], abs=0.03) and effect > 0

    import mlflow.pyfunc

    with opened("motor") as store:
        model = mlflow.pyfunc.load_model(store.client.get_model_version("motor", "1").source)
    (reserve,) = model.predict({"ledger": str(book), "as_of": "2020-10-31"})["reserve"]
    assert reserve == pytest.approx(approved["reserve"]["model"], abs=0.02)

    assert "provisional" in succeed("registry", "rollback", book, "--reason", "Too prudent")
    assert "no champion" in refused("registry", "rollback", book, "--reason", "Again")
    with opened("motor") as store:
        assert store.alias() is None
        store.move_alias(1)
    assert "the review approved no version" in close(book, "2020-11-30").error
    succeed("registry", "reject", book, 1, "--reason", "Not needed")
    assert "rejected" in succeed("registry", "list", book)
    steps = succeed("registry", "history", book).splitlines()
    assert len(steps) == 6 and "approved by reviewer (not verified): Has a tail" in steps[2]
