"""The study of the triangles in a file or a frame."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from runoff.data_contracts.errors import InputError, SettingsError
from runoff.data_contracts.readers.amounts import MARKS, parse_numbers
from runoff.data_contracts.readers.containers import sheet_names
from runoff.data_contracts.readers.tables import Table, read_table, table_from_frame
from runoff.data_contracts.readers.triangles.cells import Remarks
from runoff.data_contracts.readers.triangles.file import FileTriangle, TriangleFile, read_triangles
from runoff.data_contracts.readers.triangles.groups import naming
from runoff.data_contracts.readers.triangles.layout import Columns
from runoff.data_contracts.readers.triangles.names import HEADERS, Role, words
from runoff.data_contracts.readers.triangles.wide import age_labels
from runoff.data_contracts.sources import Source
from runoff.data_contracts.strict import checked
from runoff.models.doubts import Doubt
from runoff.models.forecast import Simulation
from runoff.models.triangles.bundle import Bundle
from runoff.models.triangles.methods.catalogue import WITH_A_PRIOR, check_method
from runoff.models.triangles.options import TriangleOptions
from runoff.models.triangles.study import Study, study_bundle
from runoff.models.triangles.total import Total
from runoff.models.triangles.triangle import Triangle
from runoff.tasks.triangle.publishing import check_keys
from runoff.tasks.triangle.study import Request, simulation_for

MOST_PAIRS_SHOWN = 12
_OVERLAPPING = {"all", "combined", "scenario"}


@dataclass(frozen=True)
class Reading:
    """How to read a file: the columns that the user has named, and what the file leaves open."""

    by: tuple[str, ...] = ()
    origin: str | None = None
    age: str | None = None
    paid: str | None = None
    incurred: str | None = None
    premium: str | None = None
    reported_counts: str | None = None
    closed_counts: str | None = None
    incremental: bool | None = None
    decimal: str | None = None
    sheet: str | None = None
    encoding: str | None = None


def study_file(source: Any, request: Request, reading: Reading) -> Study | Total:
    """Study the triangles at a path, or in a polars or pandas frame."""
    check_method(request.method)
    given = {name: _plain(choice) for name, choice in request.options.items()}
    options = checked(TriangleOptions, given, origin="option")
    read = read_file(source, reading, request.value)
    check_keys(read.triangles[0].by)
    bundles = [bundle_of(each, read.roles) for each in read.triangles]
    simulation = simulation_for(request, [bundle.triangle for bundle in bundles])
    # With several triangles, the notes on the whole file go with their total.
    whole = Remarks([] if read.triangles[0].by else read.remarks.notes, read.remarks.doubts)
    studies = []
    for each, bundle in zip(read.triangles, bundles, strict=True):
        with naming(each.by):
            studies.append(_study(each, bundle, request.method, options, simulation, whole))
    if not read.triangles[0].by:
        return studies[0]
    keys = pl.DataFrame([each.by for each in read.triangles])
    notes = (*read.remarks.notes, *_overlap_notes(keys))
    return Total(keys, tuple(studies), request.method, notes)


def read_file(source: Any, reading: Reading, value: str | None = None) -> TriangleFile:
    """The triangles at a path or in a frame. `value` names the quantity to project."""
    if reading.decimal not in (None, *MARKS):
        raise SettingsError(f'--decimal is "{reading.decimal}". Give "." or ",".')
    named: dict[Role, str | None] = {
        "value": value,
        "paid": reading.paid,
        "incurred": reading.incurred,
        "premium": reading.premium,
        "reported_counts": reading.reported_counts,
        "closed_counts": reading.closed_counts,
    }
    quantities = {role: name for role, name in named.items() if name}
    columns = Columns(reading.origin, reading.age, reading.by, quantities)
    expected = (*HEADERS, *reading.by, *filter(None, (reading.origin, reading.age, value)))
    try:
        table = _table(source, reading, expected)
        return read_triangles(table, columns, reading.incremental, reading.decimal)
    except InputError as error:
        if "[ledger]" not in str(error) and "sheet =" not in str(error):
            raise
        remedy = "For a triangle file, these settings are --decimal, --encoding and --sheet."
        raise InputError(f"{error}\n{remedy}") from None


def bundle_of(read: FileTriangle, roles: dict[Role, str]) -> Bundle:
    """A file's triangle as the methods take it. An amount of no known kind is taken as paid."""
    complete = np.ones(len(read.origins), dtype=bool)
    made = {
        role: Triangle(cells, read.origins, read.ages, complete, ages_a_year=read.ages_a_year)
        for role, cells in read.totals.items()
    }
    kinds = [role for role, name in roles.items() if name == roles["value"] and role != "value"]
    made |= dict.fromkeys(kinds or ([] if "paid" in made else ["paid"]), made["value"])
    return Bundle(
        made["value"],
        paid=made.get("paid"),
        incurred=made.get("incurred"),
        reported_counts=made.get("reported_counts"),
        closed_counts=made.get("closed_counts"),
        premium=read.by_origin.get("premium"),
    )


def _table(source: Any, reading: Reading, expected: Sequence[str]) -> Table:
    if isinstance(source, Path):
        if source.is_dir() or source.suffix.lower() == ".toml":
            raise SettingsError(f"{source} is a ledger. Give its valuation date with --as-of.")
        file = Source(path=source, sheet=reading.sheet)
        try:
            return read_table(file, expected, encoding=reading.encoding)
        except InputError as error:
            if "has several sheets" not in str(error):
                raise
        return _sheet_of_numbers(source, expected)
    if type(source).__module__.startswith("pandas") and source.ndim == 2:
        source = _without_index(source)
    return table_from_frame("The frame", source)


def _sheet_of_numbers(path: Path, expected: Sequence[str]) -> Table:
    """The one sheet of a workbook that holds a table of numbers, beside sheets of remarks."""
    found = {}
    for sheet in sheet_names(path):
        try:
            table = read_table(Source(path=path, sheet=sheet), expected)
        except InputError as error:
            if "is empty" not in str(error):
                raise
            continue
        if sum(parse_numbers(column).count() > 1 for column in table.cells) > 1:
            found[sheet] = table
    if len(found) != 1:
        sheets = ", ".join(found or sheet_names(path))
        raise InputError(f"{path.name} has several sheets ({sheets}). Choose one with --sheet.")
    return next(iter(found.values()))


def _without_index(frame: Any) -> Any:
    """A pandas frame with its index as columns. A wide one may keep its origins there, unnamed."""
    index, header = frame.index, [str(name) for name in frame.columns]
    if index.names == [None] and header[0] in age_labels(header):
        frame = frame.rename_axis("origin")
    frame = frame.reset_index(drop=all(n is None or n in frame for n in frame.index.names))
    periods = [name for name, kind in frame.dtypes.items() if str(kind).startswith("period")]
    return frame.astype(dict.fromkeys(periods, "string"))


def _plain(choice: Any) -> Any:
    """Arrays and series as lists."""
    return list(choice) if hasattr(choice, "__array__") and np.ndim(choice) else choice


def _study(
    read: FileTriangle,
    bundle: Bundle,
    method: str,
    options: TriangleOptions,
    simulation: Simulation,
    whole: Remarks,
) -> Study:
    check_links(bundle.triangle, options)
    notes = [*whole.notes, *read.remarks.notes]
    for name in ("prior", "exposure"):
        if len(values := getattr(options, name)) == len(read.origins) > 1:
            pairs = dict(zip(read.listed, values, strict=True))
            options = options.model_copy(update={name: tuple(pairs[o] for o in read.origins)})
            notes.append(_pairing(name, pairs))
    methods = {method, *(n.partition("/")[0] for each in options.weights.values() for n in each)}
    if methods & set(WITH_A_PRIOR) and not (options.prior or options.exposure):
        options = with_columns(read, options)
    elif fault := read.faults.get("premium"):
        notes.append(f"The premium is not used. {fault}")
    if bundle.incurred is bundle.triangle and bundle.paid is not None and method != "standard":
        held = np.nansum(bundle.triangle.latest - bundle.paid.latest)
        notes.append(
            f"The reserve is the development of the incurred amounts. The case reserves of "
            f"{held:,.0f} come on top of it."
        )
    doubts = tuple(Doubt(*each) for each in (*whole.doubts, *read.remarks.doubts))
    return study_bundle(method, bundle, options, simulation, notes=tuple(notes), doubts=doubts)


def check_links(triangle: Triangle, options: TriangleOptions) -> None:
    """Refuse a step in age that no origin shows, unless its factor is selected."""
    for step in np.flatnonzero(~triangle.links.any(axis=0) & triangle.future[:, 1:].any(axis=0)):
        if options.factors[step : step + 1] in ((), ("fitted",)):
            raise InputError(
                f"No origin has a value at both the ages {triangle.ages[step]} and "
                f"{triangle.ages[step + 1]}. Give every origin the same ages, select the "
                f"{len(triangle.ages) - 1} factors with --factors, or choose other amounts with "
                "--value."
            )


def with_columns(read: FileTriangle, options: TriangleOptions) -> TriangleOptions:
    """The options with the file's prior, or else its premium as the exposure."""
    has_prior = "prior" in read.by_origin | read.faults and options.loss_ratio is None
    role: Role = "prior" if has_prior else "premium"
    if role in read.faults:
        raise InputError(read.faults[role])
    values = tuple(map(float, read.by_origin.get(role, ())))
    return options.model_copy(update={"prior" if has_prior else "exposure": values})


def _pairing(name: str, pairs: dict[str, float]) -> str:
    shown = [f"{origin}: {value:,.10g}" for origin, value in pairs.items()]
    if len(shown) > MOST_PAIRS_SHOWN:
        shown[3:-1] = ["..."]
    return f"The {name} is paired with the origins in this order. {'; '.join(shown)}."


def _overlap_notes(keys: pl.DataFrame) -> Iterable[str]:
    for column in keys:
        said = {word for name in (column.name, *column) for word in words(name)}
        if {"gross", "net"} <= said or {"paid", "incurred"} <= said or said & _OVERLAPPING:
            yield f'The triangles of "{column.name}" may overlap. If they do, ignore their total.'
