"""Reasons not to rely on a reserve. They are rare, and are kept apart from routine notes."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Doubt:
    """`code` is for scripts and never changes. `text` names the likely cause, and what to try."""

    code: str
    text: str
