"""Writing output so that nothing is lost or half-written, and users' text stays text."""

import os
import shutil
import uuid
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from runoff.data_contracts.errors import InputError

_DESKTOP_FILES = (".DS_Store", "Thumbs.db")


def home() -> Path:
    """The folder that holds the state of embedded runs."""
    return Path(os.environ.get("RUNOFF_HOME") or ".runoff").expanduser().resolve()


def check_replaceable(folder: Path, file_names: Collection[str], mark: str | None = None) -> None:
    """Refuse a folder that cannot be written, or that holds more than an earlier run's files.

    Where a user's own files may have our names, as `claims.csv` may, only a folder that holds the
    file `mark` counts as an earlier run's.
    """
    folder = folder.resolve()
    nearest = next(path for path in (folder, *folder.parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file, not a folder. Choose another folder for --out.")
    if not os.access(folder.parent if nearest == folder else nearest, os.W_OK):
        raise InputError(f"{folder} cannot be written. Choose another folder for --out.")
    if folder == Path.cwd():
        raise InputError("--out is the current folder. Name a new folder inside it.")
    if nearest == folder:
        replaceable = file_names if mark is None or (folder / mark).exists() else ()
        foreign = sorted({path.name for path in folder.iterdir()} - {*replaceable, *_DESKTOP_FILES})
        if foreign:
            raise InputError(
                f'{folder} holds "{foreign[0]}", which this command would not replace. '
                "Choose a new or empty folder for --out."
            )


@contextmanager
def whole_folder(folder: Path, file_names: Collection[str]) -> Iterator[Path]:
    """Give a draft folder that takes the place of `folder` only if the block succeeds."""
    check_replaceable(folder, file_names)
    folder = folder.resolve()
    draft = folder.with_name(f".{folder.name}.{uuid.uuid4().hex[:8]}.draft")
    earlier = draft.with_suffix(".earlier")
    try:
        draft.mkdir(parents=True)
        yield draft
        if folder.exists():
            folder.rename(earlier)
        draft.rename(folder)
    except OSError as error:
        raise InputError(
            f"{folder} could not be written: {error.strerror or error}. Close any of its files "
            "that are open, free some space, or choose another folder for --out."
        ) from error
    finally:
        if earlier.exists() and not folder.exists():
            earlier.rename(folder)
        shutil.rmtree(draft, ignore_errors=True)
        shutil.rmtree(earlier, ignore_errors=True)


def write_whole(path: Path, content: str) -> None:
    """Write one text file in a single step."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.draft")
    try:
        draft.write_text(content, encoding="utf-8")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def csv_text(table: pl.DataFrame) -> str:
    """The table as CSV. Text that a spreadsheet would run as a formula gets an apostrophe."""
    text = pl.col(pl.String)
    is_formula = text.str.contains(r"^\s*[=+\-@]|^[\t\r]") & ~text.str.contains(r"^-[\d.,]+$")
    guarded = pl.when(is_formula).then(text.str.replace("^", "'")).otherwise(text)
    return table.with_columns(guarded.name.keep()).write_csv()


def write_texts(folder: Path, texts: Mapping[str, str]) -> None:
    """Write each text under its relative path."""
    for name, text in texts.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text, encoding="utf-8", newline="")


def write_folder(folder: Path, texts: Mapping[str, str]) -> None:
    """Replace the folder by one that holds these texts, all or none."""
    with whole_folder(folder, texts) as draft:
        write_texts(draft, texts)
