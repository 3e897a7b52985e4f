"""The base of every table of settings, and plain messages for the mistakes in one."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, ValidationError
from pydantic_core import ErrorDetails

from runoff.data_contracts.errors import SettingsError, suggest

Model = TypeVar("Model", bound=BaseModel)


class Strict(BaseModel):
    """Settings that refuse unknown names and never change."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def checked(
    model: type[Model],
    mapping: Mapping[str, Any],
    folder: Path | None = None,
    origin: str = "settings",
) -> Model:
    """Build any settings model, with a `SettingsError` that names each mistake."""
    try:
        return model.model_validate(mapping, context={"folder": folder})
    except ValidationError as error:
        mistakes = dict.fromkeys(_explain(model, each) for each in error.errors())
        raise SettingsError("\n".join(f"{origin}: {each}" for each in mistakes)) from None


def _explain(model: type[BaseModel], error: ErrorDetails) -> str:
    keys = [key for key in error["loc"] if isinstance(key, str) and key != "[key]"]
    name = ".".join(keys)
    if error["type"] == "extra_forbidden":
        known = _setting_names(model)
        parent = tuple(keys[:-1])
        # A key that names no field is that of a dictionary, or the label of a union's member.
        while parent and not any(each[:-1] == parent for each in known):
            parent = parent[:-1]
        beside = [each[-1] for each in known if each[:-1] == parent]
        tables = [".".join(each[:-1]) for each in known if each[-1] == keys[-1] and each[:-1]]
        moved = f" Or move it under [{min(tables, key=len)}]." if tables else ""
        return f'"{name}" is not a setting. {suggest(keys[-1], beside)}{moved}'
    if error["type"] == "missing":
        return f'"{name}" is missing. Add it.'
    reason = error["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    reason = reason.replace("valid tuple", "list").rstrip(".")
    if isinstance(error["input"], Mapping):
        return f"[{name}]: {reason}." if name else f"{reason}."
    given = error["input"]
    text = f'"{given[:80]}"' if isinstance(given, str) else str(given)[:80]
    return f"{name} = {text}: {reason}."


def _setting_names(annotation: Any, parent: tuple[str, ...] = ()) -> list[tuple[str, ...]]:
    """The path of every setting below this type, through tables, lists and optional values."""
    if not (isinstance(annotation, type) and issubclass(annotation, BaseModel)):
        return [name for each in get_args(annotation) for name in _setting_names(each, parent)]
    names = []
    for key, field in annotation.model_fields.items():
        path = (*parent, field.alias or key)
        # A recipe may hold recipes, so the descent needs an end.
        names += [path, *(_setting_names(field.annotation, path) if len(path) < 6 else ())]
    return names
