"""Boosters on binned features as sets of leaves, for kernels that score many lanes of one claim.

Each level of each feature has a bit for every leaf that it does not rule out. A lane's levels
together leave one leaf of each tree, so nothing walks down a tree, and the features that lanes
share are dealt with once.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from runoff.data_contracts.errors import SettingsError
from runoff.models.arrays import BoolArray, FloatArray, IntArray
from runoff.models.compiler import inlined, kernel
from runoff.models.learners.boosting import Booster
from runoff.models.simulation.streams import Keys, bits, exp
from runoff.models.simulation.trees import Forest, children, flatten

Words = NDArray[np.uint64]

MOST_BYTES = 2**30
# Leaves are whole numbers of this, as fine as XGBoost's own sums, and quicker to add than floats.
_GRAIN = 2.0**-24
_MEMO_BITS = 13

_ENSEMBLE = np.dtype(
    [(name, "i8") for name in ("first_word", "first_value", "members", "words", "first", "end")]
)
_INPUT = np.dtype([("feature", "i8"), ("first_row", "i8"), ("salt", "u8")])


@dataclass(frozen=True)
class Ensemble:
    """Boosters on the same columns, whose margins start from zero.

    By column, `features` is the kernel's number for it and `values` what each of its levels is to
    XGBoost. `member` says which booster serves each draw of the parameters.
    """

    boosters: Sequence[Booster]
    features: Sequence[int]
    values: Sequence[FloatArray]
    member: IntArray


class LeafSets(NamedTuple):
    """An ensemble's part of `words` is rows by members by words. Its first row has every leaf."""

    ensembles: np.ndarray
    inputs: np.ndarray
    words: Words
    values: NDArray[np.int32]
    member: IntArray  # ensembles by draws


class Scratch(NamedTuple):
    """Room to work in, and the latest results by a 64-bit digest of what they depend on."""

    common: Words
    starts: IntArray
    digest: Keys
    memo_digest: Keys
    memo_factor: NDArray[np.float32]


def leaf_sets(ensembles: Sequence[Ensemble], draws: int) -> LeafSets:
    """These ensembles, numbered in this order."""
    inputs: list[tuple[int, int, np.uint64]] = []
    rows = []
    words, values = [np.zeros(0, np.uint64)], [np.zeros(0, np.int32)]
    salts = np.random.default_rng(0)
    for each in ensembles:
        bit_table, leaf_values = _tables(flatten(each.boosters), each.values)
        starts = sum(map(len, words)), sum(map(len, values))
        rows.append((*starts, *bit_table.shape[1:], len(inputs), len(inputs) + len(each.features)))
        first_rows = np.cumsum([1, *map(len, each.values)])
        for feature, first_row in zip(each.features, first_rows, strict=False):
            inputs.append((feature, first_row, salts.integers(2**64, dtype=np.uint64) | 1))
        words.append(bit_table.ravel())
        values.append(leaf_values.ravel())
    return LeafSets(
        np.array(rows, _ENSEMBLE),
        np.array(inputs, _INPUT),
        np.concatenate(words),
        np.concatenate(values),
        np.array([each.member for each in ensembles], np.uint32).reshape(-1, draws),
    )


def _tables(forest: Forest, values: Sequence[FloatArray]) -> tuple[Words, NDArray[np.int32]]:
    """Each tree gets as many bits as the next, so that the loop over a word's is predictable."""
    nodes, roots = forest.nodes, forest.trees["root"].astype(np.int64)
    is_leaf = nodes["left"] == np.arange(len(nodes))
    before = np.cumsum(is_leaf) - is_leaf
    width = 1 << int(np.add.reduceat(is_leaf, roots, dtype=np.int64).max() - 1).bit_length()
    members, size = len(forest.starts) - 1, -(-int(np.diff(forest.starts).max()) * width // 64)
    column = np.repeat(np.arange(-1, len(values)), [1, *map(len, values)])
    value = np.concatenate([[0.0], *values])
    if len(column) * members * size * 8 > MOST_BYTES:
        raise SettingsError(
            "The boosted layers would not fit in memory. Use fewer trees, refits or covariates, "
            "or a smaller depth."
        )
    words = np.zeros((len(column), members, size), np.uint64)
    leaf_values = np.zeros((members, size * 64), np.int32)
    bounds = np.append(roots, len(nodes))[forest.starts]
    for member in range(members):
        tree_roots = roots[forest.starts[member] : forest.starts[member + 1]]
        first, end = bounds[member : member + 2]
        leaves = first + np.flatnonzero(is_leaf[first:end])
        tree = np.searchsorted(tree_roots, leaves, "right") - 1
        place = tree * width + before[leaves] - before[tree_roots[tree]]
        reached = np.zeros((size * 64, len(column)), bool)
        reached[place] = _reachable(forest, tree_roots, end, column, value)[leaves - first]
        words[:, member] = np.packbits(reached.T, axis=1, bitorder="little").copy().view("<u8")
        leaf_values[member, place] = np.rint(nodes["value"][leaves] / _GRAIN)
    return words, leaf_values


def _reachable(
    forest: Forest, roots: IntArray, end: int, column: IntArray, value: FloatArray
) -> BoolArray:
    """Nodes by levels: whether each level agrees with every split on the way to each node."""
    first, front = roots[0], roots
    reachable = np.ones((end - first, len(column)), bool)
    while len(front := front[forest.nodes["left"][front] != front]):
        split = forest.nodes[front]
        is_elsewhere = split["column"][:, None] != column
        taken = children(forest, front, value)
        for side in (split["left"], split["right"]):
            agrees = is_elsewhere | (taken == side[:, None])
            reachable[side - first] = reachable[front - first] & agrees
        front = np.concatenate([split["left"], split["right"]]).astype(np.int64)
    return reachable


def make_scratch(sets: LeafSets, lanes: int) -> Scratch:
    """Scratch space for this many lanes of one claim."""
    widest = (sets.ensembles["members"] * sets.ensembles["words"]).max(initial=0)
    return Scratch(
        np.zeros(widest, np.uint64),
        np.zeros(len(sets.inputs), np.uint64),
        np.zeros(lanes, np.uint64),
        np.zeros(2**_MEMO_BITS, np.uint64),
        np.zeros(2**_MEMO_BITS, np.float32),
    )


@kernel
def multiply_trees(
    sets: LeafSets,
    number: int,
    varies: BoolArray,
    shared: IntArray,
    level: IntArray,
    chosen: IntArray,
    version: IntArray,
    product: NDArray[np.float32],
    scratch: Scratch,
) -> None:
    """Multiply each product by exp(margin) of its chosen lane, under that lane's draw.

    A feature's level is in `level`, by lane, if it `varies`, and otherwise in `shared`.
    """
    ensemble, member, digest = sets.ensembles[number], sets.member[number], scratch.digest
    inputs, words = sets.inputs[ensemble.first : ensemble.end], sets.words[ensemble.first_word :]
    stride, common = ensemble.members * ensemble.words, scratch.common
    key = bits(np.uint64(0), number)
    for word in range(stride):
        common[word] = words[word]
    for each in inputs:
        if not varies[each.feature]:
            key += each.salt * np.uint64(shared[each.feature])
            row = words[(each.first_row + shared[each.feature]) * stride :]
            for word in range(stride):
                common[word] &= row[word]
    for i in range(len(chosen)):
        digest[i] = key + np.uint64(member[version[i]]) * np.uint64(0x9E3779B97F4A7C15)
    for each in inputs:
        if varies[each.feature]:
            by_lane, salt = level[each.feature], each.salt
            for i in range(len(chosen)):
                digest[i] += salt * np.uint64(by_lane[chosen[i]])

    for i in range(len(chosen)):
        slot = digest[i] >> np.uint64(64 - _MEMO_BITS)
        if scratch.memo_digest[slot] != digest[i]:
            first, found = member[version[i]] * ensemble.words, 0
            for each in inputs:
                if varies[each.feature]:
                    row_number = each.first_row + level[each.feature, chosen[i]]
                    scratch.starts[found] = row_number * stride + first
                    found += 1
            values = sets.values[ensemble.first_value + 64 * first :]
            left = common[first : first + ensemble.words]
            total = _sum_of_leaves(left, words, scratch.starts[:found], values)
            scratch.memo_digest[slot], scratch.memo_factor[slot] = digest[i], exp(total * _GRAIN)
        product[i] *= scratch.memo_factor[slot]


@inlined
def _sum_of_leaves(common: Words, words: Words, starts: IntArray, values: IntArray) -> int:
    total = 0
    for word in range(len(common)):
        left, first = common[word], np.uint64(64 * word)
        for index in range(len(starts)):
            left &= words[starts[index] + np.uint64(word)]
        while left:
            total += values[first + np.uint64(trailing_zeros(left))]  # type: ignore[call-arg]
            left &= left - np.uint64(1)
    return total
