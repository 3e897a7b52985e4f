"""Boosters as flat arrays, so that a kernel evaluates their trees itself."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from runoff.models.arrays import FloatArray, IntArray
from runoff.models.compiler import compiled, inlined, kernel
from runoff.models.learners.boosting import Booster

# A leaf leads to itself, so every walk down a tree takes the same number of steps.
NODE = np.dtype(
    [
        ("column", "u4"),
        ("threshold", "f4"),  # A number goes right from here up.
        ("left", "u4"),
        ("right", "u4"),
        ("gap", "u4"),  # Where NaN goes.
        ("value", "f4"),
        ("first_code", "u4"),  # A category goes right if `goes_right[first_code + code]`,
        ("codes", "u4"),  # and left from this code up. A split on a number has no codes.
    ]
)
TREE = np.dtype([("root", "u4"), ("depth", "u4"), ("output", "u4")])


class Forest(NamedTuple):
    """Any number of boosters. Booster b has the trees from `starts[b]` to `starts[b + 1]`."""

    nodes: np.ndarray
    trees: np.ndarray
    starts: IntArray
    intercepts: FloatArray  # boosters by outputs
    goes_right: NDArray[np.bool_]


def flatten(boosters: Sequence[Booster]) -> Forest:
    """These boosters, numbered in this order. With none, a forest that has the same type."""
    nodes: list[tuple[float, ...]] = []
    trees: list[tuple[int, int, int]] = []
    goes_right: list[bool] = []
    starts, intercepts = [0], []
    for booster in boosters:
        learner = json.loads(booster.native)["learner"]
        model = learner["gradient_booster"]["model"]
        for tree, output in zip(model["trees"], model["tree_info"], strict=True):
            trees.append((len(nodes), _depth(tree, 0), output))
            nodes += _nodes(tree, len(nodes), goes_right)
        starts.append(len(trees))
        intercepts.append(_intercept(learner))
    table = np.zeros((len(boosters), max(map(len, intercepts), default=1)))
    for row, intercept in zip(table, intercepts, strict=True):
        row[: len(intercept)] = intercept
    return Forest(
        np.array(nodes, NODE),
        np.array(trees, TREE),
        np.array(starts, np.int64),
        table,
        np.array(goes_right, np.bool_),
    )


def _depth(tree: dict[str, Any], node: int) -> int:
    children = tree["left_children"][node], tree["right_children"][node]
    return 0 if children[0] < 0 else 1 + max(_depth(tree, child) for child in children)


def _nodes(tree: dict[str, Any], root: int, goes_right: list[bool]) -> list[tuple[float, ...]]:
    """One tree's nodes. Its splits on categories are added to `goes_right`."""
    codes = {}
    for node, first, size in zip(
        tree["categories_nodes"], tree["categories_segments"], tree["categories_sizes"], strict=True
    ):
        chosen = set(tree["categories"][first : first + size])
        codes[node] = len(goes_right), max(chosen, default=0) + 1
        goes_right += [code in chosen for code in range(codes[node][1])]
    nodes: list[tuple[float, ...]] = []
    for node, number in enumerate(tree["split_conditions"]):
        left, right = root + tree["left_children"][node], root + tree["right_children"][node]
        if left < root:
            nodes.append((0, 0.0, root + node, root + node, root + node, number, 0, 0))
        else:
            gap = left if tree["default_left"][node] else right
            split = (tree["split_indices"][node], number, left, right, gap)
            nodes.append((*split, 0.0, *codes.get(node, (0, 0))))
    return nodes


def _intercept(learner: dict[str, Any]) -> FloatArray:
    """XGBoost stores it on the scale of the mean, except for a multinomial."""
    start = np.array(json.loads(learner["learner_model_param"]["base_score"]), ndmin=1)
    objective = learner["objective"]["name"]
    if objective == "binary:logistic":
        return special.logit(start)
    return np.log(start) if objective in ("reg:gamma", "count:poisson") else start


@inlined
def child(forest: Forest, number: Any, value: Any) -> Any:
    """The node that a value goes to from this one. XGBoost compares in single precision."""
    node, x = forest.nodes[number], np.float32(value)
    right = x >= node.threshold
    if node.codes:
        right = 0 <= x < node.codes and forest.goes_right[node.first_code + np.uint32(x)]
    left, other, gap = node.left, node.right, node.gap
    return gap if x != x else other if right else left


@inlined
def _leaf_value(forest: Forest, tree: Any, row: FloatArray) -> Any:
    number = forest.trees[tree].root
    for _ in range(forest.trees[tree].depth):
        number = child(forest, number, row[forest.nodes[number].column])
    return forest.nodes[number].value


@kernel
def margin(forest: Forest, booster: int, row: FloatArray) -> float:
    """The margin of a booster with one output, for one row of features."""
    total = forest.intercepts[booster, 0]
    for tree in range(forest.starts[booster], forest.starts[booster + 1]):
        total += _leaf_value(forest, tree, row)
    return total


@kernel
def margins(forest: Forest, booster: int, row: FloatArray, out: FloatArray) -> None:
    """Write the margin of each class to `out`, which has room for the booster's classes."""
    for output in range(min(len(out), forest.intercepts.shape[1])):
        out[output] = forest.intercepts[booster, output]
    for tree in range(forest.starts[booster], forest.starts[booster + 1]):
        out[forest.trees[tree].output] += _leaf_value(forest, tree, row)


@compiled
def children(forest: Forest, nodes: IntArray, values: FloatArray) -> IntArray:
    """Where each of these nodes sends each of these values: nodes by values."""
    result = np.empty((len(nodes), len(values)), np.uint32)
    for row in range(len(nodes)):
        for column in range(len(values)):
            result[row, column] = child(forest, nodes[row], values[column])
    return result
