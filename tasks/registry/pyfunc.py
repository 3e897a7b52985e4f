"""A fitted model as an MLflow pyfunc. Stored models name this module, so it must not move."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

from runoff.data_contracts.contract.validation import validate
from runoff.data_contracts.errors import InputError
from runoff.data_contracts.layouts.extract import extract_from_frames, read_extract
from runoff.models.forecast import describe
from runoff.models.model import FittedModel
from runoff.tasks.platform.version import code_version, library_versions
from runoff.tasks.settings.file import load_settings, settings_from
from runoff.tasks.settings.options import simulation_of, with_options

MODEL_FILE = "data/model.json"
_USAGE = (
    'Give "as_of", and either "ledger" (a path) or "claims" and "transactions" (frames); '
    '"policies", "settings", "paths" and "seed" are optional.'
)
_KEYS = {"as_of", "ledger", "claims", "transactions", "policies", "settings", "paths", "seed"}


def save(model: FittedModel, folder: Path) -> Path:
    """Write the MLflow model, which is JSON alone. Gives the file of the fitted model."""
    from mlflow.models import Model
    from mlflow.pyfunc import add_to_model

    stored = folder / MODEL_FILE
    stored.parent.mkdir(parents=True)
    stored.write_text(model.to_json(), encoding="utf-8")
    recipe = json.dumps(model.recipe.model_dump(mode="json"), indent=2)
    (folder / "recipe.json").write_text(recipe, encoding="utf-8")
    pins = "".join(f"{each.replace(' ', '==')}\n" for each in library_versions())
    (folder / "requirements.txt").write_text(pins, encoding="utf-8")
    described = Model(metadata={"code_version": code_version()})
    add_to_model(described, loader_module=__name__, data=MODEL_FILE)
    described.save(str(folder / "MLmodel"))
    return stored


@dataclass(frozen=True)
class _Reserver:
    model: FittedModel

    def predict(self, model_input: Any, params: Any = None) -> Any:
        """A row per request, given as a dictionary or as the rows of a pandas frame."""
        import pandas as pd

        is_frame = isinstance(model_input, pd.DataFrame)
        requests = model_input.to_dict("records") if is_frame else [model_input]
        return pd.DataFrame([self._reserve(request) for request in requests])

    def _reserve(self, request: Any) -> dict[str, Any]:
        is_known = isinstance(request, Mapping) and "as_of" in request and set(request) <= _KEYS
        if not is_known or ("ledger" in request) == ("claims" in request):
            raise InputError(_USAGE)
        try:
            as_of = date.fromisoformat(str(request["as_of"])[:10])
        except ValueError:
            raise InputError('Write as_of like "2020-12-31".') from None
        if "ledger" in request:
            settings = load_settings(request["ledger"])
            extract = read_extract(settings)
        else:
            settings = settings_from(request.get("settings", {}))
            frames = (request.get(name) for name in ("claims", "transactions", "policies"))
            extract = extract_from_frames(settings, *frames)
        settings = with_options(settings, paths=request.get("paths"), seed=request.get("seed"))
        snapshot = validate(extract).ledger.as_of(as_of)
        forecast = self.model.forecast(snapshot, simulation_of(settings))
        total = describe(forecast.total.reserve)
        parts = {"rbns": forecast.rbns, "ibnr": forecast.ibnr}
        return (
            {"as_of": str(as_of), "reserve": total["mean"], "sd": total["sd"]}
            | {name: part and float(part.reserve.mean()) for name, part in parts.items()}
            | {f"q{level}": amount for level, amount in total["quantiles"].items()}
        )


def _load_pyfunc(path: str) -> _Reserver:
    """What `mlflow.pyfunc.load_model` calls."""
    return _Reserver(FittedModel.from_json(Path(path).read_text(encoding="utf-8")))
