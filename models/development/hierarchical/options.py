"""The settings of a hierarchical model, above all `[[model.layers]]`: its regressions in order."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from runoff.data_contracts.strict import Strict
from runoff.models.development.claim_score.options import ClaimScoreRecipe
from runoff.models.development.mcube.options import MCubeRecipe
from runoff.models.learners.options import Boosting, Link

Family = Literal["bernoulli", "poisson", "gamma"]

# The layers that the ledger's payments and statuses fill, with their families, the usual first.
BUILT_IN: dict[str, tuple[Family, ...]] = {
    "reopening": ("bernoulli",),
    "settlement": ("bernoulli",),
    "payment": ("bernoulli", "poisson"),
    "size": ("gamma",),
    "recovery": ("bernoulli",),
    "recovery_size": ("gamma",),
}
# An amount is drawn only in a period where its event happened.
EVENT_OF = {"size": "payment", "recovery_size": "recovery"}
MOST_LAYERS = 20


class Layer(Strict):
    """One regression of the hierarchical model. `a*b` among the covariates is an interaction.

    Any name but the built-in ones makes a layer of the user's own. Its outcome comes from a
    `column` among the ledger's events, or from the transactions of a `payment_type`. It is drawn
    only where the layer `given` happened, and if it is `lasting` it stays on once it has happened.
    """

    name: str = Field(pattern=r"^[a-z][a-z0-9_]{0,39}$")
    family: Family | None = None
    link: Link | None = None
    covariates: tuple[str, ...] | None = None
    learner: Literal["glm", "xgboost"] | None = None
    boosting: Boosting | None = None
    early_stopping: bool = True
    column: str | None = None
    payment_type: str | None = None
    given: str | None = None
    lasting: bool = False

    @property
    def is_custom(self) -> bool:
        """Whether the user declared this outcome."""
        return self.name not in BUILT_IN

    @property
    def distribution(self) -> Family:
        """The family, stated or not."""
        return self.family or BUILT_IN.get(self.name, ("bernoulli",))[0]

    @property
    def needs(self) -> str | None:
        """The layer that must have happened in the period for this one to be drawn."""
        return EVENT_OF.get(self.name, self.given)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        layer = f'the layer "{self.name}"'
        if not self.is_custom and self.distribution not in BUILT_IN[self.name]:
            raise ValueError(f"the family of {layer} must be {_either(BUILT_IN[self.name])}")
        if not self.is_custom and (self.column or self.payment_type or self.given or self.lasting):
            raise ValueError(f"{layer} is built in: drop column, payment_type, given and lasting")
        links = ("logit", "cloglog") if self.distribution == "bernoulli" else ("log",)
        if self.link and self.link not in links:
            raise ValueError(f"the link of {layer} must be {_either(links)}")
        if self.boosting and self.learner == "glm":
            raise ValueError(f'{layer} has boosting settings, so its learner must be "xgboost"')
        if self.column and self.payment_type:
            raise ValueError(f"give {layer} either a column or a payment_type")
        if self.lasting and self.distribution != "bernoulli":
            raise ValueError(f'{layer} is lasting, so its family must be "bernoulli"')
        if self.distribution == "gamma" and not self.needs:
            raise ValueError(
                f"{layer} is an amount: list a layer before it that says whether there is one, "
                "and name that in given"
            )
        return self


# Section 3.3 of the paper. Like a triangle, these know nothing of which claims have closed.
BY_AGE = ("development",)
_AVERAGE_SIZE = Layer(name="size", covariates=("development", "report_period"))
AGGREGATE_MODELS = {
    "double-chain-ladder": (Layer(name="payment", covariates=BY_AGE), _AVERAGE_SIZE),
    "collective-reserving": (
        Layer(name="payment", family="poisson", covariates=BY_AGE),
        _AVERAGE_SIZE,
    ),
}


def _check_order(layers: tuple[Layer, ...]) -> tuple[Layer, ...]:
    """Refuse a list of layers that cannot be drawn from first to last."""
    names = [layer.name for layer in layers]
    if len(set(names)) < len(names):
        raise ValueError("list each layer once")
    if len(names) > MOST_LAYERS:
        raise ValueError(f"list at most {MOST_LAYERS} layers")
    if not {"payment", "size"} <= set(names):
        raise ValueError('the layers must include "payment" and "size"')
    if "reopening" in names[1:]:
        raise ValueError('put "reopening" first: it decides whether a closed claim moves')
    if "reopening" in names and "settlement" not in names:
        raise ValueError('a claim can only reopen if it can close: add "settlement"')
    for amount, event in EVENT_OF.items():
        if (amount in names) != (event in names):
            raise ValueError(f'list "{event}" and, after it, "{amount}"')
    for position, layer in enumerate(layers):
        events = [each.name for each in layers[:position] if each.distribution != "gamma"]
        if layer.needs and layer.needs not in events:
            raise ValueError(f'list the event "{layer.needs}" and, after it, "{layer.name}"')
        if layer.given == "reopening":
            raise ValueError('"reopening" cannot be given: every layer of a closed claim needs it')
    return layers


def _either(choices: Sequence[str]) -> str:
    return " or ".join(f'"{each}"' for each in choices)


class HierarchicalRecipe(MCubeRecipe, ClaimScoreRecipe):
    """A recipe with layers. Their covariates may come from `mcube` and from `claim-score`."""

    layers: Annotated[tuple[Layer, ...], AfterValidator(_check_order)] | None = None
    binning: Literal["quantiles", "effects"] = "quantiles"
    shift_weights: bool = True
    extrapolate_tail: bool = True
    drift_correction: bool = True
    refits: int = Field(20, ge=4, le=200)

    def as_table(self) -> dict[str, Any]:
        """A layer's boosting is written whole, so that a later default cannot change it."""
        model = super().as_table()
        for layer, table in zip(self.layers or (), model.get("layers", ()), strict=True):
            table["boosting"] = layer.boosting and layer.boosting.model_dump()
        return model
