"""What a model gives to `runoff tune`: searches, each a series of rounds of independent trials.

The module of a model, or of a count model, joins in with one function:

    def tuning(recipe: BaseRecipe, snapshot: Snapshot, effort: Effort) -> Tuning
"""

from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from runoff.data_contracts.errors import ModelError, SettingsError
from runoff.data_contracts.ledger import Snapshot
from runoff.models.catalogue import CLAIM_MODELS, count_model, method
from runoff.models.exhibit import Exhibit
from runoff.models.model import in_periods
from runoff.models.recipe import BaseRecipe

Result = TypeVar("Result")

UNTUNED = "untuned"


@dataclass(frozen=True)
class Effort:
    """How to search. `trials` bounds a search by Optuna; forward selection ends by itself."""

    folds: int = 5
    trials: int = 30
    seed: int = 0

    def __post_init__(self) -> None:
        if not 2 <= self.folds <= 20:
            raise SettingsError(f"--folds is {self.folds}. Choose from 2 to 20.")
        if not 1 <= self.trials <= 10_000:
            raise SettingsError(f"--trials is {self.trials}. Choose from 1 to 10,000.")


@dataclass(frozen=True)
class Trial:
    """One candidate, as plain data."""

    name: str
    settings: Mapping[str, Any]


@dataclass(frozen=True)
class Score:
    """A trial's held-out loss in each fold, less being better, and what else it `found`."""

    folds: tuple[float, ...]
    found: Mapping[str, float] = field(default_factory=dict)

    @property
    def loss(self) -> float:
        """The mean over the folds."""
        return sum(self.folds) / len(self.folds)


@dataclass(frozen=True)
class Choice:
    """The end of a search: its loss before and after, in a few words, and as a change of recipe."""

    before: float
    after: float
    summary: str
    apply: Callable[[Any], BaseRecipe]
    exhibits: tuple[Exhibit, ...] = ()


# Rounds yield trials that do not depend on each other, and are sent their scores in that order.
Rounds = Generator[Sequence[Trial], Sequence[Score], Result]


@dataclass(frozen=True)
class Search:
    """`score` holds the data and is a pure function, so any thread or machine may run a trial."""

    name: str
    score: Callable[[Trial], Score]
    rounds: Rounds[Choice]


@dataclass(frozen=True)
class Tuning:
    """The recipe, filled as far as the searches rely on it, and notes on what is left out."""

    recipe: BaseRecipe
    searches: tuple[Search, ...]
    notes: tuple[str, ...] = ()


def plan_tuning(
    recipe: BaseRecipe, snapshot: Snapshot, effort: Effort, only: Sequence[str] = ()
) -> Tuning:
    """The searches of the recipe's model and of its count model, or `only` those named."""
    modules = (
        [method(recipe.name), count_model(recipe.counts)] if recipe.name in CLAIM_MODELS else []
    )
    if not (snapshot.transactions["paid"] != 0).any():
        # Without payments only the count model can be tuned. If it cannot, the model says why.
        modules = [each for each in modules[1:] if hasattr(each, "tuning")] or modules
    recipe = in_periods(recipe, snapshot)
    searches: list[Search] = []
    notes: list[str] = []
    for module in modules:
        if plan := getattr(module, "tuning", None):
            tuning: Tuning = plan(recipe, snapshot, effort)
            recipe = tuning.recipe
            searches += tuning.searches
            notes += tuning.notes
    if not searches and notes:
        raise ModelError(f"Nothing can be tuned. {' '.join(notes)}")
    if not searches:
        raise SettingsError(
            f'The model "{recipe.name}" with the counts "{recipe.counts}" has nothing to tune. '
            "Try --model hierarchical-glm or --model hierarchical-gbm."
        )
    names = [search.name for search in searches]
    if unknown := [name for name in only if name not in names]:
        raise SettingsError(f'--only "{unknown[0]}" is not among the searches: {", ".join(names)}.')
    chosen = tuple(search for search in searches if not only or search.name in only)
    return Tuning(recipe, chosen, tuple(notes))


def run_search(
    search: Search, score_all: Callable[[Sequence[Trial]], Sequence[Score]] | None = None
) -> Choice:
    """Take a search to its end. `score_all` scores a round of trials, perhaps in parallel."""
    try:
        trials = next(search.rounds)
        while True:
            scores = score_all(trials) if score_all else [search.score(each) for each in trials]
            trials = search.rounds.send(scores)
    except StopIteration as end:
        choice: Choice = end.value
        return choice
