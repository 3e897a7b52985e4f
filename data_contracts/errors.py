"""Errors that the user can put right. The command line prints them and exits with status 2."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Input that cannot be used. The message says where, what, and what to do."""


class SettingsError(InputError):
    """A setting or an option is unknown, missing or out of range."""


class ModelError(InputError):
    """The ledger is valid, but holds too little for the chosen model."""


def require_covariates(fitted: Iterable[str], present: Iterable[str]) -> None:
    """Refuse to apply a fitted model to a ledger that lacks one of its covariates."""
    if missing := sorted(set(fitted) - set(present)):
        raise ModelError(
            f'The model was fitted with the covariate "{missing[0]}", which this ledger lacks. '
            "Add the column, or fit the model again."
        )


def printable(text: str) -> str:
    """A user's text on one line, and free of a terminal's control codes."""
    return "".join(each if each.isprintable() else " " for each in text)


def require_known(names: Iterable[str], valid: Iterable[str], complaint: str) -> None:
    """Refuse the first of these names that is not valid. The complaint leads up to that name."""
    known = list(valid)
    if unknown := [name for name in names if name not in known]:
        raise SettingsError(f'{complaint} "{unknown[0]}". {suggest(unknown[0], known)}')


def suggest(name: str, valid: Iterable[str]) -> str:
    """A sentence that offers the nearest valid name, or all of them if none is near."""
    names = list(valid)
    nearest = get_close_matches(name, names, n=1)
    return f'Did you mean "{nearest[0]}"?' if nearest else f"Choose from: {', '.join(names)}."
