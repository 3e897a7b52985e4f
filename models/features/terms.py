"""Reading the lists of covariates in a recipe."""

from collections.abc import Sequence

from runoff.data_contracts.errors import SettingsError, suggest
from runoff.models.features.panel import PAPER_NAMES


def expand_terms(wanted: Sequence[str], known: Sequence[str], where: str) -> tuple[str, ...]:
    """Each covariate once, and for `a*b` both main effects and their interaction."""
    terms = []
    for text in wanted:
        parts = [text] if text in known else [part.strip() for part in text.split("*")]
        names = list(dict.fromkeys(PAPER_NAMES.get(part, part) for part in parts))
        if len(names) > 2:
            raise SettingsError(f'{where}: "{text}" joins more than two covariates. Use pairs.')
        if unknown := [name for name in names if name not in known]:
            raise SettingsError(
                f'{where}: no covariate "{unknown[0]}" is known here. {suggest(unknown[0], known)}'
            )
        terms += [*names, "*".join(sorted(names))]
    return tuple(dict.fromkeys(terms))
