"""The record of a model's review, and the rules that a decision must meet."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, Literal, NamedTuple

from pydantic import Field

from runoff.data_contracts.errors import InputError
from runoff.data_contracts.strict import Strict

Action = Literal["submitted", "compared", "approved", "rejected", "rolled back"]


class User(NamedTuple):
    """A user's name, and whether the server vouches for it."""

    name: str
    verified: bool


class Event(Strict):
    """One step of a review.

    `verified` says that the server vouched for `user`. `champion` is the version that held the
    alias before the step. `evidence` is the MLflow run of a comparison, and `digest` the SHA-256
    of a submitted model.
    """

    format: Literal[1] = 1
    name: str
    version: int
    action: Action
    user: str
    verified: bool
    time: datetime = Field(default_factory=lambda: datetime.now(UTC))
    reason: str | None = None
    champion: int | None = None
    model: str | None = None
    evidence: str | None = None
    digest: str | None = None


@dataclass(frozen=True)
class History:
    """Every step for one registered model, oldest first. All else is worked out from them."""

    name: str
    events: Sequence[Event]

    @property
    def champions(self) -> list[int]:
        """The approvals that have not been rolled back. The last is in force."""
        approved: list[int] = []
        for event in self.events:
            if event.action == "approved":
                approved.append(event.version)
            elif event.action == "rolled back":
                approved = [version for version in approved if version != event.version]
        return approved

    @property
    def champion(self) -> int | None:
        """The version that monthly runs use."""
        return next(reversed(self.champions), None)

    @property
    def submissions(self) -> list[Event]:
        """The first step of each version."""
        return [event for event in self.events if event.action == "submitted"]

    def submission(self, version: int) -> Event:
        """The first step of this version."""
        for event in self.submissions:
            if event.version == version:
                return event
        raise InputError(f"{self.name} has no version {version}. See `runoff registry list`.")

    def status(self, version: int) -> str:
        """Where this version stands."""
        if version in self.champions:
            return "champion" if version == self.champion else "superseded"
        actions = [event.action for event in self.events if event.version == version]
        return "rejected" if "rejected" in actions else actions[-1]

    def next_event(self, version: int, action: Action, by: User, **details: Any) -> Event:
        """The step that a user takes on a version, under the present champion."""
        facts = {"name": self.name, "champion": self.champion, **details}
        return Event(version=version, action=action, user=by.name, verified=by.verified, **facts)

    def check_open(self, version: int) -> None:
        """Refuse a version on which there is nothing to decide."""
        self.submission(version)
        remedies = {
            "champion": "To withdraw it, use `runoff registry rollback`.",
            "superseded": "To return to it, use `runoff registry rollback`.",
            "rejected": "Submit it again as a new version.",
        }
        if (status := self.status(version)) in remedies:
            raise InputError(f'Version {version} has the status "{status}". {remedies[status]}')

    def evidence_for_approval(self, version: int, reviewer: str) -> str | None:
        """The comparison that an approval would rest on. Refuses one that breaks a rule."""
        self.check_open(version)
        if reviewer.casefold() == self.submission(version).user.casefold():
            raise InputError(
                f"{reviewer} submitted version {version}, and so cannot approve it. "
                "Ask another reviewer."
            )
        last = [event for event in self.events if event.version == version][-1]
        if last.action != "compared" or last.champion != self.champion:
            incumbent = "the benchmark" if self.champion is None else f"version {self.champion}"
            raise InputError(
                f"Version {version} has no current evidence against {incumbent}. "
                "Run `runoff registry compare` first."
            )
        return last.evidence
