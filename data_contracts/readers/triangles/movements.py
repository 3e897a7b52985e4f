"""Movements read as running totals, or the reverse, give a reserve that is far out."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from runoff.data_contracts.errors import InputError
from runoff.data_contracts.readers.triangles import names
from runoff.data_contracts.readers.triangles.cells import Remarks
from runoff.data_contracts.readers.triangles.placing import Floats

FEWEST_STEPS = 6


@dataclass(frozen=True)
class Shape:
    """How values change along the rows, as shares of all the steps from one age to the next.

    `drops` are falls of over 5%. `halved` is the share of rows that end below half their peak.
    """

    steps: int
    rises: float
    falls: float
    drops: float
    halved: float

    @classmethod
    def of(cls, triangles: Iterable[Floats]) -> Self:
        """The shape of these triangles together, each with the sign of its sum."""
        changes, sizes, halved = [], [], []
        for values in triangles:
            values = -values if np.nansum(values) < 0 else values
            change = np.diff(values)
            is_step = np.isfinite(change) & ((values[:, 1:] != 0) | (change != 0))
            changes.append(change[is_step])
            sizes.append(np.abs(values[:, :-1][is_step]))
            for row in values:
                row = row[np.isfinite(row)]
                if len(row) > 1 and row.max() > 0:
                    halved.append(row[-1] < row.max() / 2)
        change, size = np.concatenate(changes), np.concatenate(sizes)
        kinds = change > 0, change < 0, change < -0.05 * size
        rises, falls, drops = (float(kind.sum() / max(len(change), 1)) for kind in kinds)
        return cls(len(change), rises, falls, drops, sum(halved) / max(len(halved), 1))

    @property
    def is_like_movements(self) -> bool:
        """Running totals, even of incurred claims, seldom drop at every other step."""
        return self.halved >= 0.5 or (self.steps >= FEWEST_STEPS and self.drops >= 0.4)


def check_kind(file: str, measure: str, shape: Shape, flag: bool | None, remarks: Remarks) -> None:
    """Refuse values that look like movements if nothing says what they are, or doubt them."""
    named = names.says_movements(measure)
    incremental = named if flag is None else flag
    is_incurred = names.role_of(measure) in ("incurred", "case")
    if incremental is None and (shape.halved >= 0.5 if is_incurred else shape.is_like_movements):
        raise InputError(
            f"{file}: the values often fall along the rows, so they look like movements and not "
            "running totals. Say which with --incremental or --cumulative."
        )
    if flag is None and named:
        remarks.notes.append(f'"{measure}" was read as movements, as its name says.')
    is_ample, text = shape.steps >= FEWEST_STEPS, None
    if named is not None and incremental != named:
        said = "movements" if named else "running totals"
        text = f'The name "{measure}" says {said}, and the option says otherwise. Check which.'
    elif incremental and is_ample and shape.falls < 0.1 and shape.rises > 0.5:
        text = "The values hardly ever fall. If they are running totals, give --cumulative instead."
    elif incremental is None and is_ample and not is_incurred and shape.drops >= 0.25:
        text = (
            "The values often fall along the rows, and were read as running totals. If they are "
            "movements, give --incremental; if not, --cumulative."
        )
    if text:
        remarks.doubts.append(("movements-or-totals", text))
