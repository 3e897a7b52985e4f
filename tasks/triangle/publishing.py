"""The folder that records a triangle study."""

import json
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import polars as pl

from runoff.data_contracts.errors import InputError
from runoff.models.arrays import FloatArray
from runoff.models.triangles.study import Study
from runoff.models.triangles.total import Total
from runoff.tasks.platform import files

FILES = (
    "summary.json",
    "by_origin.csv",
    "factors.csv",
    "triangle.csv",
    "residuals.csv",
    "paths.parquet",
    "report.html",
)
_TABLES: dict[str, Callable[[Study], pl.DataFrame]] = {
    "by_origin": lambda study: study.by_origin,
    "factors": lambda study: study.factors,
    "triangle": lambda study: _wide(study, study.estimate.triangle.cumulative),
    "residuals": lambda study: _wide(study, study.estimate.projection.residuals),
}
_OUR_COLUMNS = (
    *("origin", "latest", "ultimate", "reserve", "standard_error", "one_year_standard_error"),
    *("from_age", "to_age", "links", "average", "applied", "total"),
)


def check_keys(by: Iterable[str]) -> None:
    """Refuse to name triangles by a column that the output has too."""
    for name in by:
        if name in _OUR_COLUMNS or name.isdigit():
            raise InputError(f'The output has a column "{name}" of its own. Rename yours for --by.')


def tables(result: Study | Total) -> dict[str, pl.DataFrame]:
    """The tables by the names of their files. Those of several triangles start with their names."""
    if isinstance(result, Study):
        paths = pl.DataFrame({"total": result.reserves})
        return {name: table(result) for name, table in _TABLES.items()} | {"paths": paths}
    found = {name: result.stacked(table) for name, table in _TABLES.items()}
    names = [*result.keys.columns, "origin"]
    for name in ("triangle", "residuals"):
        ages = sorted(set(found[name].columns) - set(names), key=float)
        found[name] = found[name][[*names, *ages]]
    rows = np.repeat(np.arange(len(result.studies)), result.paths.shape[1])
    return found | {"paths": result.keys[rows].with_columns(total=result.paths.ravel())}


def write_study(result: Study | Total, title: str, folder: Path) -> None:
    """Write `FILES`, all or none."""
    from runoff.tasks.triangle.page import triangle_page

    found = tables(result)
    texts = {f"{name}.csv": files.csv_text(found[name]) for name in _TABLES}
    texts["summary.json"] = json.dumps(result.summary(), indent=1) + "\n"
    texts["report.html"] = triangle_page(result, title)
    with files.whole_folder(folder, FILES) as draft:
        files.write_texts(draft, texts)
        found["paths"].write_parquet(draft / "paths.parquet")


def _wide(study: Study, cells: FloatArray) -> pl.DataFrame:
    triangle = study.estimate.triangle
    by_age = dict(zip(triangle.ages, cells.T, strict=False))
    return pl.DataFrame({"origin": triangle.origins, **by_age}).fill_nan(None)
