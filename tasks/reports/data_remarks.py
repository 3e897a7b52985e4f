"""A run's remarks on its data, sorted into errors, warnings and plain facts."""

from collections.abc import Iterable
from dataclasses import dataclass

from runoff.data_contracts.contract.validation import KEPT, QUARANTINED


@dataclass(frozen=True)
class DataRemarks:
    """The errors whose rows were left out, the warnings, and the facts that need no action."""

    errors: tuple[str, ...]
    warnings: tuple[str, ...]
    facts: tuple[str, ...]

    @classmethod
    def of(cls, texts: Iterable[str]) -> "DataRemarks":
        """Sort the `warnings` of a summary."""
        remarks = tuple(texts)
        return cls(
            tuple(text for text in remarks if text.startswith(QUARANTINED)),
            tuple(text for text in remarks if not text.startswith((QUARANTINED, KEPT))),
            tuple(text for text in remarks if text.startswith(KEPT)),
        )

    @property
    def tally(self) -> str:
        """The errors and the warnings, counted as the data-quality page counts them."""
        errors, warnings = len(self.errors), len(self.warnings)
        parts = [f"{errors} error{'s' * (errors > 1)}, whose rows are quarantined"] * (errors > 0)
        parts += [f"{warnings} warning{'s' * (warnings > 1)}"] * (warnings > 0)
        return ", and ".join(parts)
