"""The study of one triangle, from a file or from a ledger, and the folder that records it."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any, cast, get_args

import numpy as np
import polars as pl

from runoff.data_contracts.errors import InputError, SettingsError, require_known
from runoff.data_contracts.grid import YEAR, Grid
from runoff.data_contracts.readers.amounts import MARKS
from runoff.data_contracts.readers.tables import read_table
from runoff.data_contracts.readers.triangle_file import HEADERS, read_triangle
from runoff.data_contracts.sources import Source
from runoff.data_contracts.strict import checked
from runoff.models.arrays import FloatArray
from runoff.models.catalogue import Recipe
from runoff.models.forecast import Simulation
from runoff.models.triangles import build
from runoff.models.triangles.methods.catalogue import estimate
from runoff.models.triangles.model import scope_notes, triangle_of
from runoff.models.triangles.options import TriangleOptions
from runoff.models.triangles.study import Study
from runoff.models.triangles.triangle import Triangle
from runoff.tasks.platform import files
from runoff.tasks.settings.file import load_settings

FILES = (
    "summary.json",
    "by_origin.csv",
    "factors.csv",
    "triangle.csv",
    "residuals.csv",
    "report.html",
)
# A triangle of up to this many cells is cheap enough for ten times the usual paths.
SMALL_TRIANGLE, MANY_PATHS = 400, 10_000


@dataclass(frozen=True)
class Request:
    """What is asked for. `options` are those of `[model.triangle]` that the user has set."""

    path: Path
    method: str
    value: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    paths: int | None = None
    seed: int | None = None


def study_file(
    request: Request,
    incremental: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Study:
    """Study the triangle in a file."""
    if request.path.is_dir() or request.path.suffix.lower() == ".toml":
        raise SettingsError(f"{request.path} is a ledger. Give its valuation date with --as-of.")
    if decimal not in (None, *MARKS):
        raise SettingsError(f'--decimal is "{decimal}". Give "." or ",".')
    try:
        table = read_table(Source(path=request.path, sheet=sheet), HEADERS, encoding=encoding)
        read = read_triangle(table, incremental, request.value, decimal)
    except InputError as error:
        if "[ledger]" not in str(error) and "sheet =" not in str(error):
            raise
        remedy = "For a triangle file, these settings are --decimal, --encoding and --sheet."
        raise InputError(f"{error}\n{remedy}") from None
    given = dict(request.options)
    if request.method == "bornhuetter-ferguson" and not {"prior", "exposure"} & set(given):
        use_prior = read.prior and "loss_ratio" not in given
        given |= {"prior": read.prior} if use_prior else {"exposure": read.exposure}
    complete = np.ones(len(read.origins), dtype=bool)
    triangle = Triangle(
        read.cumulative, read.origins, read.ages, complete, ages_a_year=read.ages_a_year
    )
    result = estimate(request.method, triangle, checked(TriangleOptions, given, origin="option"))
    return Study.of(result, _simulation(request, triangle), notes=read.notes)


def study_ledger(request: Request, as_of: date, grid: str | None = None) -> Study:
    """Study a ledger's triangle at a valuation date. The request overrides its settings."""
    # Great Expectations takes seconds to import, and a triangle file has no need of it.
    from runoff.data_contracts.layouts.extract import read_extract
    from runoff.tasks.validation import check

    settings = load_settings(request.path)
    value, values = request.value or settings.model.triangle.value, get_args(build.Value)
    require_known([value], values, "A ledger has no triangle of")
    options = settings.model.triangle.model_dump() | dict(request.options)
    options["value"] = "paid" if value == "count" else value
    period = Grid.parse(grid or settings.model.grid or str(YEAR))
    recipe = Recipe.model_validate(
        {
            "name": request.method,
            "grid": str(period),
            "max_development": None if value == "count" else settings.model.max_development,
            "triangle": checked(TriangleOptions, options, origin="option"),
        }
    )
    validation = check(read_extract(settings))
    snapshot = validation.ledger.as_of(as_of)
    triangle = triangle_of(recipe, snapshot, cast(build.Value, value))
    notes, held = [*scope_notes(recipe, snapshot)], None
    if value == "incurred":
        held = build.case_reserves(snapshot, period, recipe.triangle.origin)
        notes.append(f"The reserve includes the case reserves of {held.sum():,.0f}.")
    if value != "count" and (snapshot.inflation.index or any(snapshot.inflation.future_rates)):
        notes.append("Amounts are in today's prices. `runoff reserve` adds future inflation.")
    result = estimate(request.method, triangle, recipe.triangle)
    simulation = _simulation(request, triangle, settings.simulation.seed)
    return Study.of(result, simulation, held, (*notes, *validation.warnings(as_of)))


def write_study(study: Study, title: str, folder: Path) -> None:
    """Write `FILES`, all or none."""
    from runoff.tasks.triangle.page import triangle_page

    triangle = study.estimate.triangle
    texts = {
        "summary.json": json.dumps(study.summary(), indent=1) + "\n",
        "by_origin.csv": files.csv_text(study.by_origin),
        "factors.csv": files.csv_text(study.factors),
        "triangle.csv": files.csv_text(_wide(triangle, triangle.cumulative)),
        "residuals.csv": files.csv_text(_wide(triangle, study.estimate.projection.residuals)),
        "report.html": triangle_page(study, title),
    }
    files.write_folder(folder, texts)


def _simulation(request: Request, triangle: Triangle, seed: int = 0) -> Simulation:
    usual = MANY_PATHS if triangle.cumulative.size <= SMALL_TRIANGLE else Simulation.paths
    return Simulation(
        paths=usual if request.paths is None else request.paths,
        seed=seed if request.seed is None else request.seed,
    )


def _wide(triangle: Triangle, cells: FloatArray) -> pl.DataFrame:
    by_age = dict(zip(triangle.ages, cells.T, strict=False))
    return pl.DataFrame({"origin": triangle.origins, **by_age}).fill_nan(None)
