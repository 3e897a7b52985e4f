"""`runoff init`."""

from pathlib import Path
from typing import Annotated

import typer

from runoff.data_contracts.errors import InputError


def command(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="The extract's files.")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="PATH", help="The file or folder to write.  [default: beside FILE]"),
    ] = None,
    encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="For text that is not Unicode or Western.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing file.")] = False,
) -> None:
    """Look at an extract and write a runoff.toml for it."""
    from runoff.data_contracts.readers import limits
    from runoff.data_contracts.settings import SETTINGS_FILE
    from runoff.data_contracts.starter.guessing import guess_files
    from runoff.data_contracts.starter.settings_file import starter
    from runoff.tasks.platform.files import write_whole

    target = out or files[0].parent
    limits.check_path(target)
    if target.suffix != ".toml":
        target /= SETTINGS_FILE
    if target.exists() and not force:
        raise InputError(f"{target} exists. Add --force to replace it, or choose another --out.")
    guesses = guess_files(list(dict.fromkeys(files)), encoding)
    settings = starter(guesses, target.parent, encoding)
    try:
        write_whole(target, settings.text)
    except OSError as error:
        raise InputError(
            f"{target} could not be written: {error.strerror}. Choose another place with --out."
        ) from None
    holds = {"file": "claims with their transactions", "unknown": "not used"}
    for guess in guesses:
        rows = guess.table.cells.height
        print(f"{guess.table.name}: {holds.get(guess.role, guess.role)}, {rows:,} rows")
    print(f"Wrote {target}.")
    if settings.questions:
        print("\nAnswer these in the file, where they are marked DECIDE:")
        print(*(f"  - {question}" for question in settings.questions), "", sep="\n")
    print(f"Check the mapping, then run: runoff validate {target}")
