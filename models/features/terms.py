"""Reading the lists of covariates in a recipe."""

from collections.abc import Mapping, Sequence

from runoff.data_contracts.errors import SettingsError, require_known
from runoff.models.features.panel import PAPER_NAMES


def expand_terms(
    wanted: Sequence[str],
    known: Sequence[str],
    where: str,
    aliases: Mapping[str, str] = PAPER_NAMES,
) -> tuple[str, ...]:
    """Each covariate once, and for `a*b` both main effects and their interaction."""
    terms = []
    for text in wanted:
        parts = [text] if text in known else [part.strip() for part in text.split("*")]
        names = list(dict.fromkeys(aliases.get(part, part) for part in parts))
        if len(names) > 2:
            raise SettingsError(f'{where}: "{text}" joins more than two covariates. Use pairs.')
        require_known(names, known, f"{where}: there is no covariate")
        terms += [*names, "*".join(sorted(names))]
    return tuple(dict.fromkeys(terms))
