"""The layers of the two ready recipes: tables 2 and 3 of Crevecoeur et al. (2023)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from runoff.data_contracts.errors import SettingsError
from runoff.models.development.odm import kernel
from runoff.models.development.odm.options import Family, LayerName, Odm, OdmLayer
from runoff.models.features.panel import STATIC
from runoff.models.features.terms import expand_terms

Phase = Literal["initial", "update", "closed"]
PHASES: tuple[Phase, ...] = ("initial", "update", "closed")

MIN_MOVEMENT = {"insurance": 0.0, "reinsurance": 100.0}

# The flags that an event sets when it happens, and when it does not.
FLAGS: dict[str, tuple[int, int]] = {
    "reopening": (kernel.ACTIVE, 0),
    "above_priority": (kernel.ABOVE, 0),
    "settlement": (kernel.SETTLES, 0),
    "payment": (kernel.PAYS, 0),
    "within_reserve": (kernel.PAYS_PART, 0),
    "pays_reserve": (kernel.PAYS_ALL, 0),
    "recovery": (kernel.RECOVERS, 0),
    "holds_reserve": (kernel.CHANGES, 0),
    "change_reserve": (kernel.CHANGES, 0),
    "reserve_is_zero": (kernel.EMPTIES, 0),
    "major_increase": (kernel.JUMPS, 0),
    "change_reserve_pos": (0, kernel.FALLS),
}
# The covariates that a layer makes known to the later ones of its period.
_REVEALS = {
    "settlement": ("settlement",),
    "payment": ("payment",),
    "major_increase": ("major_increase",),
    "increase_paid": ("increase_paid", "reserve_left", "reserve_used"),
    "excess_incurred": ("excess_incurred",),
}


@dataclass(frozen=True)
class Layer:
    """One layer. It is drawn where the flags in `needs` are set and those in `unless` are not."""

    phase: Phase
    outcome: LayerName
    family: Family
    covariates: tuple[str, ...]
    needs: int = 0
    unless: int = 0
    action: int = kernel.NO_ACTION
    power: float | None = None

    @property
    def feeds_back(self) -> bool:
        """Whether it is an amount that can add to the incurred of an open claim."""
        raising = kernel.RAISE, kernel.PAY, kernel.PAY_BEYOND
        return self.phase == "update" and self.action in raising

    @property
    def is_closing(self) -> bool:
        """Whether it is a settlement that follows the calendar's speed of closing."""
        return self.outcome == "settlement" and self.phase != "closed"

    @property
    def name(self) -> str:
        """Its name among the model's components."""
        above = ".above_priority" if self.needs & kernel.ABOVE and self.outcome == "payment" else ""
        return f"{self.phase}{above}.{self.outcome}"


def layers_of(settings: Odm, covariates: Sequence[str]) -> tuple[Layer, ...]:
    """Every layer that may be drawn, in order, with the ledger's covariates and the user's changes.

    The paper's data has no recoveries, reopenings, or open claims without a reserve. Their layers
    are listed here, and fall away where the ledger has none.
    """
    is_reinsurance = settings.recipe == "reinsurance"
    amount: Family = "power-gaussian" if is_reinsurance else "gamma"
    new = ("first_exposure", "reporting_delay", "report_period", *covariates)
    initial = _without_reserve("initial", amount, new)
    if is_reinsurance:
        initial = [
            *_above_priority(new),
            *(replace(each, unless=each.unless | kernel.ABOVE) for each in initial),
        ]
    closed = ("development", "time_closed", "cumulative_paid", *covariates)
    reopened = [
        replace(each, needs=each.needs | kernel.ACTIVE)
        for each in _without_reserve("closed", amount, closed)
    ]
    phases = {
        "initial": initial,
        "update": _update(amount, covariates, settings.relative),
        "closed": [Layer("closed", "reopening", "bernoulli", closed), *reopened],
    }
    return tuple(
        layer
        for phase, layers in phases.items()
        for layer in _with_user_changes(layers, getattr(settings, phase), covariates)
    )


def _above_priority(known: tuple[str, ...]) -> list[Layer]:
    """The first period of a claim that is reported on passing the priority: appendix A.1.2."""
    above, later = kernel.ABOVE, (*known, "excess_incurred")
    return [
        Layer("initial", "above_priority", "bernoulli", known),
        Layer("initial", "excess_incurred", "power-gaussian", known, above, 0, kernel.EXCEED),
        Layer("initial", "payment", "bernoulli", later, above),
        Layer(
            "initial", "pct_paid", "logit-gaussian", later, above | kernel.PAYS, 0, kernel.PAY_SHARE
        ),
    ]


def _payments(
    phase: Phase, amount: Family, known: tuple[str, ...], settling: tuple[str, ...]
) -> list[Layer]:
    later = (*known, *settling)
    return [
        Layer(phase, "settlement", "bernoulli", known),
        Layer(phase, "payment", "bernoulli", later),
        Layer(phase, "increase_paid", amount, later, kernel.PAYS, 0, kernel.PAY),
        Layer(phase, "recovery", "bernoulli", later, 0, kernel.PAYS),
        Layer(phase, "recovery_size", "gamma", later, kernel.RECOVERS, 0, kernel.RECOVER),
    ]


def _without_reserve(phase: Phase, amount: Family, known: tuple[str, ...]) -> list[Layer]:
    """A period that starts without a reserve: a claim's first (appendix A.1.1), or a reopening."""
    later = (*known, "increase_paid")
    return [
        *_payments(phase, amount, known, ("settlement",)),
        Layer(phase, "holds_reserve", "bernoulli", later, 0, kernel.SETTLES),
        Layer(phase, "initial_reserve", amount, later, kernel.CHANGES, 0, kernel.RAISE),
    ]


def _from_reserve(layer: Layer) -> list[Layer]:
    """A payment as a share of the reserve, as the whole of it, or as the whole and an amount more.

    This split is ours. A payment drawn freely overshoots the reserve far more often than real ones
    do. Each overshoot adds to the incurred, which is the chief way that the feedback runs away.
    """
    holds, part = kernel.PAYS | kernel.HOLDS, kernel.PAYS_PART
    known = layer.covariates
    return [
        Layer("update", "within_reserve", "bernoulli", known, holds),
        Layer("update", "pct_paid", "logit-gaussian", known, part, 0, kernel.PAY_SHARE),
        Layer("update", "pays_reserve", "bernoulli", known, holds, part, kernel.PAY_SHARE),
        replace(layer, unless=part | kernel.PAYS_ALL, action=kernel.PAY_BEYOND),
    ]


def _by_size(layer: Layer) -> list[Layer]:
    """An increase as minor or major first: one distribution for both draws too many in between."""
    by_size = ("major_increase*reserve", "major_increase*paid_share")
    major = replace(layer, outcome="major_increase", family="bernoulli", action=kernel.NO_ACTION)
    return [major, replace(layer, covariates=(*layer.covariates, *by_size))]


def _update(amount: Family, covariates: Sequence[str], relative: bool) -> list[Layer]:
    """A later period of an open claim: layers 1 to 8 of appendix A.2."""
    state = ("reserve", "paid_share", "cumulative_paid", "previous_paid")
    history = ("previous_change", "total_change")
    known = ("development", *state, *history, "first_exposure", "reporting_delay", *covariates)
    later = (*known, "reserve_used", "reserve_left")
    changes, can_fall = kernel.CHANGES, kernel.CHANGES | kernel.CAN_FALL
    falls, down = kernel.FALLS, kernel.EMPTIES | kernel.FALLS
    layers = [
        *_payments("update", amount, known, ("settlement*reserve", "settlement*paid_share")),
        Layer("update", "change_reserve", "bernoulli", later, 0, kernel.SETTLES),
        Layer("update", "reserve_is_zero", "bernoulli", later, can_fall),
        Layer("update", "change_reserve_pos", "bernoulli", later, can_fall, kernel.EMPTIES),
        Layer("update", "increase_reserve", amount, later, changes, down, kernel.RAISE),
        Layer("update", "pct_decrease_reserve", "logit-gaussian", later, falls, 0, kernel.LOWER),
    ]
    finer = {"increase_paid": _from_reserve, "increase_reserve": _by_size} if relative else {}
    return [
        part
        for layer in layers
        for part in (finer[layer.outcome](layer) if layer.outcome in finer else [layer])
    ]


def _with_user_changes(
    layers: Sequence[Layer], changes: Mapping[LayerName, OdmLayer], covariates: Sequence[str]
) -> list[Layer]:
    """The layers of one phase with the user's changes, and each `a*b` with its main effects."""
    table, names = f"model.odm.{layers[0].phase}", [layer.outcome for layer in layers]
    if unknown := sorted(set(changes) - set(names)):
        raise SettingsError(
            f'[{table}] has no layer "{unknown[0]}" in this recipe. '
            f"Choose from: {', '.join(dict.fromkeys(names))}."
        )
    changed = []
    for position, layer in enumerate(layers):
        where, change = f"[{table}.{layer.outcome}]", changes.get(layer.outcome, OdmLayer())
        if (change.family or change.power) and layer.family not in ("gamma", "power-gaussian"):
            raise SettingsError(f"{where}: only an amount takes a family or a power. Remove it.")
        side = layer.needs & kernel.ABOVE
        earlier = [each.outcome for each in layers[:position] if each.needs & kernel.ABOVE == side]
        known = [*kernel.OPENING, *STATIC, *covariates]
        known += [name for outcome in earlier for name in _REVEALS.get(outcome, ())]
        wanted = layer.covariates if change.covariates is None else change.covariates
        changed.append(
            replace(
                layer,
                covariates=expand_terms(wanted, known, where),
                family=change.family or ("power-gaussian" if change.power else layer.family),
                power=change.power,
            )
        )
    return changed
