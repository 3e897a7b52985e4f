"""What a triangle study is asked for, and the study of a ledger's triangle."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any, cast, get_args

from runoff.data_contracts.errors import require_known
from runoff.data_contracts.grid import YEAR, Grid
from runoff.data_contracts.strict import checked
from runoff.models.catalogue import Recipe
from runoff.models.forecast import Simulation
from runoff.models.triangles.ledger import build
from runoff.models.triangles.model import ledger_bundle, scope_notes
from runoff.models.triangles.options import TriangleOptions
from runoff.models.triangles.study import Study, study_bundle
from runoff.models.triangles.triangle import Triangle
from runoff.tasks.settings.file import load_settings

# This many triangles of up to this many cells are cheap enough for ten times the usual paths.
FEW_TRIANGLES, SMALL_TRIANGLE, MANY_PATHS = 20, 400, 10_000


@dataclass(frozen=True)
class Request:
    """What is asked for. `options` are those of `[model.triangle]` that the user has set."""

    method: str
    value: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    paths: int | None = None
    seed: int | None = None


def study_ledger(path: Path, request: Request, as_of: date, grid: str | None = None) -> Study:
    """Study a ledger's triangle at a valuation date. The request overrides its settings."""
    # Great Expectations takes seconds to import, and a triangle file has no need of it.
    from runoff.data_contracts.layouts.extract import read_extract
    from runoff.tasks.validation import check

    settings = load_settings(path)
    value, values = request.value or settings.model.triangle.value, get_args(build.Value)
    require_known([value], values, "A ledger has no triangle of")
    options = settings.model.triangle.model_dump(exclude_unset=True) | dict(request.options)
    if request.method == "standard" and value == "incurred":
        value = "paid"
    options["value"] = "paid" if value == "count" else value
    period = Grid.parse(grid or settings.model.grid or str(YEAR))
    longest = settings.model.on_grid(period).max_development
    recipe = Recipe.model_validate(
        {
            "name": request.method,
            "grid": str(period),
            "max_development": None if value == "count" else longest,
            "triangle": checked(TriangleOptions, options, origin="option"),
        }
    ).with_standard_settled()
    validation = check(read_extract(settings))
    snapshot = validation.ledger.as_of(as_of)
    bundle = ledger_bundle(recipe, snapshot, cast(build.Value, value))
    notes, held = [*scope_notes(recipe, snapshot)], None
    if value == "incurred":
        held = build.case_reserves(snapshot, period, recipe.triangle.origin)
        notes.append(f"The reserve includes the case reserves of {held.sum():,.0f}.")
    if value != "count" and (snapshot.inflation.index or any(snapshot.inflation.future_rates)):
        notes.append("Amounts are in today's prices. `runoff reserve` adds future inflation.")
    simulation = simulation_for(request, [bundle.triangle], settings.simulation.seed)
    notes += validation.warnings(as_of)
    return study_bundle(request.method, bundle, recipe.triangle, simulation, held, tuple(notes))


def simulation_for(request: Request, triangles: Sequence[Triangle], seed: int = 0) -> Simulation:
    """The paths and the seed that are asked for, or else the usual ones for these triangles."""
    is_small = all(triangle.cumulative.size <= SMALL_TRIANGLE for triangle in triangles)
    usual = MANY_PATHS if is_small and len(triangles) <= FEW_TRIANGLES else Simulation.paths
    return Simulation(
        paths=usual if request.paths is None else request.paths,
        seed=seed if request.seed is None else request.seed,
    )
