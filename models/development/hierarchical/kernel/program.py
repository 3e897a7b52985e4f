"""Turning fitted layers into the tables that the layered kernel runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl
from scipy import stats

from runoff.data_contracts.grid import Grid
from runoff.models.arrays import FloatArray, IntArray
from runoff.models.calendar.effects import mirrored_normals
from runoff.models.development.hierarchical.boosted import Boosted, level_values
from runoff.models.development.hierarchical.defaults import has_settlement
from runoff.models.development.hierarchical.features.offered import histories
from runoff.models.development.hierarchical.features.outcomes import previous_name
from runoff.models.development.hierarchical.kernel import lanes
from runoff.models.development.hierarchical.layers import LayerFit, PhaseFit
from runoff.models.development.hierarchical.options import HierarchicalRecipe, Layer
from runoff.models.development.hierarchical.samples import Case, conditions, repeated_by
from runoff.models.development.hierarchical.training import Phase
from runoff.models.features.history import NET_PAID, Rule, rules_for
from runoff.models.forecast import Simulation
from runoff.models.learners.binning import Binning, Ranges
from runoff.models.learners.glm import Glm
from runoff.models.learners.scoring import Term
from runoff.models.simulation.leaves import Ensemble, LeafSets, leaf_sets
from runoff.models.simulation.streams import generator, quantile_table

MOST_DRAWS = 1000
# A tail has levelled off at this multiple of its age.
TAIL_REACH = 5

_PHASE: dict[Phase, int] = {"new": lanes.NEW, "open": lanes.OPEN, "closed": lanes.CLOSED}
_FLAG = {"reopening": lanes.ACTIVE, "settlement": lanes.SETTLED, "payment": lanes.PAID}
_SIGN = {"size": 1.0, "recovery_size": -1.0}
_NO_FEATURE = (lanes.NOTHING, 0)


@dataclass(frozen=True)
class Layout:
    """The features that a model uses, in the kernel's order, and the rules of their history."""

    binnings: Mapping[str, Binning]
    rules: tuple[Rule, ...]
    at_reporting: Mapping[str, float]
    history: tuple[str, ...]
    outcomes: tuple[str, ...]
    static: tuple[str, ...]

    @classmethod
    def of(
        cls, recipe: HierarchicalRecipe, fits: Sequence[LayerFit], grid: Grid, ledger: Sequence[str]
    ) -> "Layout":
        """`ledger` names the ledger's covariates, which are static whatever they are called."""
        binnings, layers = shared_binnings(fits), [fit.layer for fit in fits]
        lasting = [previous_name(layer) for layer in layers if layer.lasting]
        offered = histories(recipe, grid)
        starts = {name: value for each in offered for name, value in each.at_reporting.items()}
        rules = rules_for(offered, {*binnings, *lasting} - set(ledger))
        history = tuple(dict.fromkeys(("time_closed", *(rule.target for rule in rules))))
        outcomes = tuple(layer.name for layer in layers)
        static = tuple(name for name in binnings if name not in (*history, *outcomes))
        return cls(binnings, rules, starts, history, outcomes, static)

    @property
    def by_lane(self) -> tuple[str, ...]:
        """The features that have a row in the kernel's state."""
        return ("", "development", NET_PAID, *self.history, *self.outcomes)

    @property
    def numbers(self) -> dict[str, int]:
        """The number of each feature."""
        return {name: number for number, name in enumerate((*self.by_lane, *self.static))}


@dataclass(frozen=True)
class Periods:
    """The periods to simulate, numbered from the date of the fit.

    `weight` is what a payment counts for, and `speed` the logarithm of the speed of closing. Both
    are periods by draws. `drift` has factors on payments, by the development that a claim
    starts in and the number of periods simulated.
    """

    numbers: IntArray
    weight: FloatArray
    speed: FloatArray | None = None
    drift: FloatArray = field(default_factory=lambda: np.ones((1, 1)))


def draw_count(recipe: HierarchicalRecipe, simulation: Simulation) -> int:
    """How many draws of the parameters the paths share."""
    return min(simulation.paths, MOST_DRAWS) if recipe.parameter_uncertainty else 1


def shared_binnings(layers: Sequence[LayerFit]) -> dict[str, Binning]:
    """The binning of each feature in use. Only development is binned anew for each fit."""
    merged = {k: v for layer in layers for fit in layer.phases for k, v in fit.binnings.items()}
    return {name: merged[name] for name in sorted(merged) if name != "development"}


def last_development(recipe: HierarchicalRecipe, layers: Sequence[LayerFit]) -> int | None:
    """Where claims end. Those that cannot close end where the data does, as in a triangle."""
    return recipe.max_development or (
        None if has_settlement(recipe) else layers[0].oldest_development
    )


def compile_program(
    recipe: HierarchicalRecipe,
    fits: Sequence[LayerFit],
    layout: Layout,
    periods: Periods,
    unit: float,
    simulation: Simulation,
) -> tuple[lanes.Program, LeafSets]:
    """The tables for these layers, with parameters drawn for the simulation's paths."""
    number, layers = layout.numbers, [fit.layer for fit in fits]
    is_drawn, seed = recipe.parameter_uncertainty, simulation.seed
    tails = [fit.tail.age for each in fits for fit in each.phases if fit.tail]
    last_age = int(TAIL_REACH * max(tails, default=0))
    tables = _Tables(number, draw_count(recipe, simulation), is_drawn, last_age, periods.speed)
    flags = {
        layer.name: _FLAG.get(layer.name, lanes.PAID << k) for k, layer in enumerate(layers, 1)
    }
    oldest = max(max(fit.development.edges, default=0) for each in fits for fit in each.phases)
    ages, read = np.arange(2 + int(oldest)), {n for r in layout.rules for n in r.reads}
    steps: list[tuple[float, ...]] = []
    rows, age_levels, balances = [], [], []
    for position, (layer, layer_fit) in enumerate(zip(layers, fits, strict=True)):
        first_step, repeats = len(steps), number[repeated_by(layer, layers) or ""]
        for fit in layer_fit.phases:
            *model, scale = tables.add(layer, fit, generator(seed, f"{layer.name}/{fit.phase}"))
            level = fit.development.levels(ages)
            for case in fit.cases:
                applies = _applies(layer, layout.outcomes[:position], fit.phase, case, flags)
                table = tables.add_amounts(case) if layer.distribution == "gamma" else 0
                steps.append((*applies, _family(layer, case), *model, table, repeats, scale))
                age_levels.append(level)
                balances.append((fit.balance_over_draws if is_drawn else fit.balance)[level])
        lasts = number[previous_name(layer) if layer.lasting else ""]
        nature = (layer.distribution == "bernoulli", layer.name in read, _SIGN.get(layer.name, 0))
        rows.append((first_step, len(steps), number[layer.name], flags[layer.name], lasts, *nature))
    edges, edge_count = _edges(layout)
    calendar = layout.binnings.get("calendar_period", Ranges(edges=()))
    program = lanes.Program(
        layers=np.array(rows, dtype=lanes.LAYER),
        steps=np.array(steps, dtype=lanes.STEP),
        terms=np.array(tables.terms, dtype=lanes.TERM),
        rules=compile_rules(layout.rules, number),
        factors=np.ascontiguousarray(np.concatenate(tables.factors), dtype=np.float32),
        quantiles=np.array(tables.quantiles),
        development_level=np.array(age_levels, dtype=np.int64),
        balance=np.array(balances),
        edges=edges,
        edge_count=edge_count,
        end_history=lanes.TIME_CLOSED + len(layout.history),
        weight=np.ascontiguousarray(periods.weight),
        drift=np.ascontiguousarray(periods.drift),
        calendar=number.get("calendar_period", lanes.NOTHING),
        calendar_level=calendar.levels(pl.Series(periods.numbers)),
        last_age=last_age,
        max_development=last_development(recipe, fits) or 2**62,
        reopening_window=max(fit.longest_closed for fit in fits),
        unit=unit,
    )
    return program, leaf_sets(tables.ensembles, tables.draws)


def compile_rules(rules: Sequence[Rule], number: Mapping[str, int]) -> np.ndarray:
    """The rules of history, for features with these numbers."""
    rows = [
        (
            *(number[name] for name in (rule.target, *rule.reads)),
            *(rule.above, rule.low, rule.high, *rule.then, *(rule.otherwise or rule.then)),
        )
        for rule in rules
    ]
    return np.array(rows, dtype=lanes.RULE)


@dataclass
class _Tables:
    """The tables that steps point into, as they grow."""

    number: Mapping[str, int]
    draws: int
    is_drawn: bool
    last_age: int
    speed: FloatArray | None
    terms: list[tuple[int, ...]] = field(default_factory=list)
    factors: list[FloatArray] = field(default_factory=list)
    quantiles: list[FloatArray] = field(default_factory=list)
    ensembles: list[Ensemble] = field(default_factory=list)

    def add(
        self, layer: Layer, fit: PhaseFit, rng: np.random.Generator
    ) -> tuple[int, int, int, float]:
        """Add a fit. The result is its span of terms, its ensemble and its scale."""
        first, ensemble, scale = len(self.terms), -1, 1.0
        if fit.glm:
            scale = self._add_glm(fit.glm, rng)
        elif fit.boosted:
            ensemble, scale = len(self.ensembles), self._add_trees(fit.boosted, rng)
        if tail := fit.tail:
            errors = mirrored_normals(rng, 1, self.draws) * self.is_drawn
            effects = tail.effects(
                np.arange(self.last_age + 1), errors, is_mean=layer.link == "log"
            )
            self._add_term((lanes.AGE, 1), _NO_FEATURE, effects)
        if (pace := fit.pace) and self.speed is not None:
            usual = np.tile(pace.usual[:, None], self.draws)
            self._add_term((lanes.DEVELOPMENT, 1), _NO_FEATURE, -pace.elasticity * usual)
            self._add_term((lanes.PERIOD, 1), _NO_FEATURE, pace.elasticity * self.speed)
        return first, len(self.terms), ensemble, scale

    def add_amounts(self, case: Case) -> int:
        """Add the distribution of a case's amounts, and return its row."""
        gamma = stats.gamma(1 / case.dispersion, scale=case.dispersion)
        self.quantiles.append(quantile_table(gamma))
        return len(self.quantiles) - 1

    def _add_term(self, a: tuple[int, int], b: tuple[int, int], effects: FloatArray) -> None:
        self.terms.append((sum(map(len, self.factors)), *a, *b))
        self.factors.append(np.exp(np.clip(effects, -60, 60)))

    def _add_glm(self, glm: Glm, rng: np.random.Generator) -> float:
        coefficients = glm.draws(self.draws, rng) if self.is_drawn else glm.coefficients[None, :]
        for term, effects in _merged_effects(glm, coefficients).items():
            inner = (self.number[term[-1]], 1) if term else _NO_FEATURE
            outer = (self.number[term[0]], effects.shape[1]) if term[1:] else _NO_FEATURE
            self._add_term(inner, outer, effects.reshape(-1, self.draws))
        return float(np.exp(glm.coefficients[0]))

    def _add_trees(self, boosted: Boosted, rng: np.random.Generator) -> float:
        """Each refit serves an equal share of the draws. Its start is a term in development."""
        members = boosted.refits if self.is_drawn and boosted.refits else (boosted.fit,)
        member = rng.permutation(max(self.draws, len(members)))[: self.draws] % len(members)
        centre = float(np.median(boosted.fit.start))
        starts = np.array([each.start for each in members])[member].T - centre
        self._add_term((lanes.DEVELOPMENT, 1), _NO_FEATURE, starts)
        self.ensembles.append(
            Ensemble(
                [each.booster for each in members],
                [self.number[name] for name in boosted.binnings],
                [level_values(binning) for binning in boosted.binnings.values()],
                member,
            )
        )
        return float(np.exp(centre))


def _family(layer: Layer, case: Case) -> int:
    if layer.distribution != "bernoulli":
        return lanes.AMOUNT if layer.distribution == "gamma" else lanes.COUNT
    if case.certain:
        return lanes.CERTAIN
    return lanes.LOGIT if layer.link == "logit" else lanes.CLOGLOG


def _applies(
    layer: Layer, earlier: Sequence[str], phase: Phase, case: Case, flags: Mapping[str, int]
) -> tuple[int, int]:
    needs = conditions(layer, earlier, phase)
    if case.settled is not None:
        needs["settlement"] = case.settled
    if layer.lasting:
        needs[layer.name] = False
    mask = lanes.PHASES + sum(flags[event] for event in needs)
    return mask, _PHASE[phase] + sum(flags[event] for event in needs if needs[event])


def _merged_effects(glm: Glm, coefficients: FloatArray) -> dict[Term, FloatArray]:
    """The effects, levels by draws, in as few terms as will do: each costs the kernel a pass.

    Only sums over terms are identified. So that each stays in the range of single precision, their
    common shifts are gathered where they cancel, and the estimated intercept is left out.
    """
    effects = {
        term: coefficients[:, start:stop].T.reshape(*(glm.binnings[name].size for name in term), -1)
        for term, start, stop in zip(glm.terms, glm.offsets, glm.offsets[1:], strict=False)
    }
    for pair in [term for term in effects if len(term) == 2]:
        for axis, name in enumerate(pair):
            if (name,) in effects:
                effects[pair] = effects[pair] + np.expand_dims(effects.pop((name,)), 1 - axis)
    intercept = coefficients[:, 0] - glm.coefficients[0]
    for term, effect in effects.items():
        shift = np.median(effect.reshape(-1, len(intercept)), axis=0)
        effects[term], intercept = effect - shift, intercept + shift
    first = next(iter(effects), ())
    return effects | {first: effects.get(first, 0.0) + intercept}


def _edges(layout: Layout) -> tuple[lanes.Singles, IntArray]:
    binned = [layout.binnings.get(name) for name in layout.by_lane]
    counts = np.array([len(each.edges) if isinstance(each, Ranges) else -1 for each in binned])
    table = np.full((len(binned), counts.max() + lanes.EDGES_A_PASS), np.inf, np.float32)
    for row, binning in zip(table, binned, strict=True):
        if isinstance(binning, Ranges):
            row[: len(binning.edges)] = binning.edges
    return table, counts.astype(np.int64)
