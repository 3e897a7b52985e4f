"""Random numbers that depend only on a key and a counter, so on no order of work.

A stream is SplitMix64 (Steele, Lea and Flood 2014), read at any position. `log` and `exp` are
written out because the compiler can vectorise them, and cannot vectorise the C library's.
"""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from runoff.models.arrays import FloatArray, IntArray
from runoff.models.simulation.compiler import inlined, kernel

Keys = NDArray[np.uint64]

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ONE = np.uint64(0x3FF0000000000000)
_ROOT_HALF = np.uint64(0x3FE6A09E667F3BCD)
_FRACTION = np.uint64(2**52 - 1)
_TWO_TO_52 = np.uint64(0x4330000000000000)
_LN2 = float(np.log(2))
_ROUNDER = 1.5 * 2.0**52
# Counters set aside for one gamma draw, which takes three for each attempt.
GAMMA_COUNTERS = 256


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


@inlined
def normal(key: Any, counter: Any) -> Any:
    """A standard normal number from two counters (Box and Muller 1958)."""
    angle = np.pi * (uniform(key, counter + 1) - 0.5)
    t = angle * angle
    high = 1 / 362880 - t * (1 / 39916800 - t * (1 / 6227020800 - t * (1 / 1307674368000)))
    sine = angle * (1 - t * (1 / 6 - t * (1 / 120 - t * (1 / 5040 - t * high))))
    return np.sqrt(abs(2 * log(uniform(key, counter)))) * sine


@inlined
def _gamma_attempt(key: Any, counter: Any, d: float, c: float) -> Any:
    """One attempt of Marsaglia and Tsang (2000): the draw, or -1 if it is rejected."""
    x = normal(key, counter)
    root = 1 + c * x
    v = root * root * root
    v = v if v > 1e-300 else 1e-300
    accepted = log(uniform(key, counter + 2)) < 0.5 * x * x + d * (1 - v + log(v))
    return d * v if accepted else -1.0


@kernel
def draw_gammas(
    keys: Keys, count: int, counter: int, shape: float, out: FloatArray, retry: IntArray
) -> None:
    """Fill `out` with a gamma number of mean 1 for each key. `retry` is scratch space."""
    d = (shape + 1 if shape < 1 else shape) - 1 / 3
    c = 1 / np.sqrt(9 * d)
    for i in range(count):
        out[i] = _gamma_attempt(keys[i], counter + 1, d, c)
    rejected = np.uint32(0)
    for i in range(count):
        retry[rejected] = i
        rejected = np.uint32(rejected + np.uint32(out[i] < 0))
    for j in range(rejected):
        lane, attempt = retry[j], counter + 1
        while out[lane] < 0:
            attempt += 3
            out[lane] = _gamma_attempt(keys[lane], attempt, d, c)
    scale = 1 / shape
    if shape < 1:
        for i in range(count):
            out[i] *= scale * exp(scale * log(uniform(keys[i], counter)))
    else:
        for i in range(count):
            out[i] *= scale
