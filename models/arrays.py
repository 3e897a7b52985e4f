"""Names for array types, and an array field that is stored as plain JSON."""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import PlainSerializer, PlainValidator

FloatArray = NDArray[np.floating[Any]]
Singles = NDArray[np.float32]
IntArray = NDArray[np.integer[Any]]
BoolArray = NDArray[np.bool_]

StoredArray = Annotated[
    FloatArray,
    PlainValidator(lambda values: np.asarray(values, dtype=np.float64)),
    PlainSerializer(lambda array: array.tolist()),
]


def sums_by(group: IntArray, values: NDArray[Any], size: int = 0) -> FloatArray:
    """The sum of the values in each group, added in row order so that it is reproducible."""
    return np.asarray(np.bincount(group, values, size), dtype=np.float64)


def ratio(top: Any, bottom: Any, otherwise: float = 0.0) -> FloatArray:
    """`top / bottom` where the bottom is positive, and `otherwise` elsewhere."""
    result = np.full(np.broadcast_shapes(np.shape(top), np.shape(bottom)), otherwise)
    return np.divide(top, bottom, out=result, where=np.asarray(bottom) > 0)


def hats(values: FloatArray | IntArray, knots: tuple[float, ...]) -> FloatArray:
    """A basis of broken lines through the knots, level outside them."""
    return np.column_stack([np.interp(values, knots, row) for row in np.eye(len(knots))])
