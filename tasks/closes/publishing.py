"""Publishing a close as a new revision, and checking one against its record."""

import json
import math
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

import polars as pl

from runoff.tasks.closes.archive import RECORD, Record, drafting, file_hashes, write_inputs
from runoff.tasks.closes.pack import Pack
from runoff.tasks.closes.page import pack_page
from runoff.tasks.closes.workbook import pack_sheets
from runoff.tasks.platform import tracking
from runoff.tasks.platform.files import csv_text, write_texts
from runoff.tasks.platform.orchestration import task
from runoff.tasks.platform.progress import Stopwatch
from runoff.tasks.platform.version import code_version, library_versions
from runoff.tasks.reports.workbook import write_workbook
from runoff.tasks.reserve.publishing import log_doubts, write_outputs


@task("Publish {pack.revision.label}")
def publish(pack: Pack, stopwatch: Stopwatch) -> None:
    """Write the revision. It appears only once it is whole and MLflow holds its reports."""
    valuation, summary = pack.valuation, pack.summary
    with drafting(pack.revision) as folder:
        with stopwatch("report"):
            write_outputs(valuation, folder)
            write_workbook(pack_sheets(pack), folder / "pack.xlsx")
            texts = {"pack.html": pack_page(pack)} | {
                name: csv_text(table.with_columns(pl.col(pl.Float64).round(6)))
                for name, table in pack.tables.items()
            }
        for name, content in (("summary.json", valuation.summary()), ("pack.json", summary)):
            texts[name] = json.dumps(content, indent=2, allow_nan=False)
        write_texts(folder, texts)
        facts = ("name", "revision", "provisional", "version", "previous")
        tracking.log_parameters({name: summary[name] for name in facts})
        tracking.log_metrics(_metrics(summary))
        log_doubts(valuation)
        tracking.log_folder(folder)
        write_inputs(
            valuation.snapshot, valuation.claims.select("claim_id", "reserve_mean"), folder
        )
        record = Record(
            **{name: summary[name] for name in facts if name != "version"},
            as_of=pack.revision.as_of,
            published=datetime.now(UTC),
            basis=pack.basis,
            data_hash=valuation.data_hash,
            code_version=code_version(),
            libraries=library_versions(),
            mlflow_run_id=valuation.run_id,
            files=file_hashes(folder),
        )
        texts = {RECORD: record.model_dump_json(indent=2)}
        write_texts(folder, texts)
        tracking.log_texts(texts)


def _metrics(summary: dict[str, Any]) -> dict[str, float | None]:
    groups = {name: summary[name] for name in ("reserve", "one_year")}
    groups |= {k: summary[k]["total"] for k in ("movement", "actual_vs_expected") if summary[k]}
    return {
        f"{name}.{key}": value for name, group in groups.items() for key, value in group.items()
    }


def differences(recorded: Any, found: Any, place: str = "") -> Iterator[str]:
    """Each figure of `found` that is not the recorded one, to within a cent."""
    if isinstance(found, dict) and isinstance(recorded, dict):
        for key, value in found.items():
            yield from differences(recorded.get(key), value, f"{place}.{key}".lstrip("."))
    elif isinstance(found, list) and isinstance(recorded, list) and len(found) == len(recorded):
        for number, pair in enumerate(zip(recorded, found, strict=True)):
            yield from differences(*pair, place=f"{place}[{number}]")
    elif found != recorded and not _within_a_cent(recorded, found):
        yield f"{place} was {recorded}, and is now {found}"


def _within_a_cent(one: Any, other: Any) -> bool:
    are_numbers = isinstance(one, float) and isinstance(other, float)
    return are_numbers and math.isclose(one, other, rel_tol=1e-12, abs_tol=0.011)
