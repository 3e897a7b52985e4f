"""Random numbers that depend only on a key and a counter, so on no order of work.

A stream is SplitMix64 (Steele, Lea and Flood 2014), read at any position. `log` and `exp` are
written out because the compiler can vectorise them, and cannot vectorise the C library's.
"""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from runoff.models.arrays import FloatArray
from runoff.models.compiler import inlined

Keys = NDArray[np.uint64]

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ONE = np.uint64(0x3FF0000000000000)
_ROOT_HALF = np.uint64(0x3FE6A09E667F3BCD)
_FRACTION = np.uint64(2**52 - 1)
_TWO_TO_52 = np.uint64(0x4330000000000000)
_LN2 = float(np.log(2))
_ROUNDER = 1.5 * 2.0**52

_OCTAVES, _AN_OCTAVE = 40, 2**7
_PIECES = _OCTAVES * _AN_OCTAVE
_LEAST_TAIL = 2.0 ** -(_OCTAVES + 1)
_LEAST_TAIL_BITS = np.float64(_LEAST_TAIL).view(np.uint64)
_WITHIN_BITS, _WITHIN, _WITHIN_STEP = np.uint64(45), np.uint64(2**45 - 1), 2.0**-45


def keys_of(seed: int, purpose: str, names: Iterable[str]) -> Keys:
    """A key for each name, the same on every machine and in every release."""
    prefix = f"{seed}/{purpose}/".encode()
    digests = (hashlib.blake2b(prefix + name.encode(), digest_size=8).digest() for name in names)
    return np.frombuffer(b"".join(digests), dtype="<u8").copy()


def generator(seed: int, purpose: str) -> np.random.Generator:
    """A NumPy generator of its own for each purpose, so that one's draws never shift another's."""
    return np.random.default_rng(keys_of(seed, purpose, [""]))


@inlined
def bits(key: Any, counter: Any) -> Any:
    """64 random bits, which also serve as the key of a further stream."""
    z = key + (np.uint64(counter) + np.uint64(1)) * _GOLDEN
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inlined
def uniform(key: Any, counter: Any) -> Any:
    """A number strictly between 0 and 1."""
    from_one = np.uint64((bits(key, counter) >> np.uint64(12)) | _ONE).view(np.float64)
    return from_one - (1.0 - 2.0**-53)


@inlined
def log(x: Any) -> Any:
    """The logarithm of a positive normal number, to about 1e-12."""
    shifted = np.float64(x).view(np.uint64) + (_ONE - _ROOT_HALF)
    power = np.uint64((shifted >> np.uint64(52)) | _TWO_TO_52).view(np.float64) - (2.0**52 + 1023)
    mantissa = np.uint64((shifted & _FRACTION) + _ROOT_HALF).view(np.float64)
    s = (mantissa - 1) / (mantissa + 1)
    t = s * s
    high = 2 / 7 + t * (2 / 9 + t * (2 / 11 + t * (2 / 13)))
    return power * _LN2 + s * (2 + t * (2 / 3 + t * (2 / 5 + t * high)))


@inlined
def exp(x: Any) -> Any:
    """The exponential, to about 1e-11 relative, with the argument held between -700 and 700."""
    x = -700.0 if x < -700.0 else 700.0 if x > 700.0 else x
    rounded = x * (1 / _LN2) + _ROUNDER
    r = x - (rounded - _ROUNDER) * _LN2
    high = 1 / 120 + r * (1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * (1 / 362880))))
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * high))))
    power = np.uint64((np.float64(rounded).view(np.uint64) << np.uint64(52)) + _ONE)
    return series * power.view(np.float64)


def quantile_table(distribution: Any) -> FloatArray:
    """A frozen SciPy distribution as a table for `draw`: quantiles from below, then from above.

    The tail probability is cut into octaves of 128 pieces each, so the far tails are drawn as
    finely as the middle, down to a probability of 2^-41.
    """
    piece = np.arange(_PIECES + 1)
    tail = (1 + piece % _AN_OCTAVE / _AN_OCTAVE) * 2.0 ** (piece // _AN_OCTAVE - _OCTAVES - 1)
    return np.concatenate([distribution.ppf(tail), distribution.isf(tail)])


@inlined
def draw(table: FloatArray, key: Any, counter: Any) -> Any:
    """A number from a `quantile_table`, by inversion. It costs a sixth of a gamma sampler."""
    random = bits(key, counter)
    from_one = np.uint64((random >> np.uint64(12)) | _ONE).view(np.float64)
    tail = max((from_one - 1) / 2, _LEAST_TAIL)
    # A float's exponent is its octave, and its leading bits are the piece within it.
    place = np.float64(tail).view(np.uint64) - _LEAST_TAIL_BITS
    piece = (place >> _WITHIN_BITS) + (random & np.uint64(1)) * np.uint64(_PIECES + 1)
    within = np.int64(place & _WITHIN) * _WITHIN_STEP
    return table[piece] + within * (table[piece + np.uint64(1)] - table[piece])
