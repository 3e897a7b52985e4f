"""Writing settings as TOML."""

import json
from collections.abc import Mapping
from datetime import date
from typing import Any

from runoff.models.recipe import BaseRecipe


def toml_text(tables: Mapping[str, Mapping[str, Any]]) -> str:
    """Tables of settings as TOML. Deeper tables are written inline."""
    return "".join(
        f"\n[{name}]\n"
        + "".join(f"{_pair(*pair)}\n" for pair in table.items() if pair[1] is not None)
        for name, table in tables.items()
    )


def _pair(key: str, value: Any) -> str:
    return f"{key if key.isascii() and key.isidentifier() else _value(key)} = {_value(value)}"


def _value(value: Any) -> str:
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, Mapping):
        return "{ " + ", ".join(_pair(*p) for p in value.items() if p[1] is not None) + " }"
    if isinstance(value, list | tuple):
        if any(isinstance(each, Mapping) for each in value):
            return "[\n" + "".join(f"    {_value(each)},\n" for each in value) + "]"
        return "[" + ", ".join(map(_value, value)) + "]"
    return json.dumps(value, ensure_ascii=False)


def recipe_text(recipe: BaseRecipe, heading: str) -> str:
    """`recipe.toml`: the `[model]` table under a heading."""
    return f"# {heading}\nformat = 1\n{toml_text({'model': recipe.as_table()})}"
