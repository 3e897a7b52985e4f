"""The models that suit a ledger, and the weight that each has before any back-test."""

import numpy as np

from runoff.data_contracts.errors import require_known
from runoff.data_contracts.ledger import Snapshot
from runoff.models.auto.options import AutoOptions, AutoRecipe
from runoff.models.catalogue import COUNT_MODELS, MODELS

# The model that simulates the blend: the others only move its means.
BASE_MODEL = "projection"
INCURRED = "incurred-chain-ladder"
MEMBERS = (*(name for name in MODELS if name != "auto"), INCURRED)

LEAST_SHARE_RESERVED = 0.5
FEWEST_FOR_BOOSTING = 20_000
FEWEST_FOR_RICH_MODELS = 1000
OTHER_PRIOR = 0.15


def development_priors(recipe: AutoRecipe, snapshot: Snapshot) -> dict[str, float]:
    """Where handlers set case reserves, the models that read them start with most of the weight."""
    claims, payment_types = snapshot.claims, snapshot.transactions["payment_type"].drop_nulls()
    held = claims.filter("is_open")["case_reserve"].fill_null(0).to_numpy()
    is_rich = claims.height >= FEWEST_FOR_RICH_MODELS
    priors = {BASE_MODEL: 0.3, "hierarchical-glm": 0.45, "chain-ladder": 0.2}
    if len(held) and np.mean(held > 0) >= LEAST_SHARE_RESERVED:
        priors = {BASE_MODEL: 0.45, INCURRED: 0.3, "hierarchical-glm": 0.05, "chain-ladder": 0.05}
        priors |= {"odm": OTHER_PRIOR} if is_rich else {}
    if is_rich and payment_types.n_unique() > 1:
        priors["claim-score"] = OTHER_PRIOR
    if claims.height >= FEWEST_FOR_BOOSTING and snapshot.covariates.width > 2:
        priors["hierarchical-gbm"] = OTHER_PRIOR
    if recipe.auto.candidates:
        priors = {name: priors.get(name, OTHER_PRIOR) for name in recipe.auto.candidates}
    return normalised(priors)


def count_priors(snapshot: Snapshot) -> dict[str, float]:
    """The chain ladder follows changes in volume, and the others are steadier where it is thin."""
    priors = {"odp": 0.6, "bornhuetter-ferguson": 0.4}
    if snapshot.policies is not None:
        priors["policy-em"] = 0.6
    return normalised(priors)


def normalised(weights: dict[str, float]) -> dict[str, float]:
    """The weights above 0, as shares."""
    return {name: weight / sum(weights.values()) for name, weight in weights.items() if weight > 0}


def check_members(options: AutoOptions) -> None:
    """Refuse a name that is no model."""
    named = [(name, MEMBERS) for name in (*(options.candidates or ()), *(options.weights or ()))]
    named += [(name, tuple(COUNT_MODELS)) for name in options.count_weights or ()]
    for name, known in named:
        require_known([name], known, "[model.auto]: there is no model")


def member_recipe(recipe: AutoRecipe, name: str) -> AutoRecipe:
    """The recipe of one member. It keeps the user's settings for that model."""
    value = "incurred" if name == INCURRED else "paid"
    triangle = recipe.triangle.model_copy(update={"origin": "accident", "value": value})
    changes = {
        "name": "chain-ladder" if name == INCURRED else name,
        "counts": "odp",
        "triangle": triangle,
        "auto": AutoOptions(),
        "diagnostics": False,
    }
    return recipe.model_copy(update=changes)
