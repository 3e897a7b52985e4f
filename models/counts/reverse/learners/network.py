"""The log-risk as a feed-forward network. JAX trains it; a stored one needs only NumPy.

It minimises the partial likelihood's loss plus the elastic penalty
`penalty * (ridge_share * sum(w^2) + (1 - ridge_share) * sum(|w|))` on the weights, by Adam.
"""

from collections.abc import Callable
from importlib.util import find_spec
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from runoff.data_contracts.errors import SettingsError
from runoff.models.arrays import FloatArray, StoredArray
from runoff.models.counts.reverse.features import Feature
from runoff.models.counts.reverse.options import Network, ReverseHazards
from runoff.models.counts.reverse.sample import Risk, Sample
from runoff.models.simulation.streams import generator

SEASON_HARMONICS = 3
CHECK_EVERY, PATIENCE = 10, 100
MOMENTUM, SMOOTHING = 0.9, 0.99

# Each layer is folds by (inputs and a bias) by outputs.
Layers = list[Any]


class NetworkRisk(Risk):
    """A network a fold, stopped on the claims that it did not see. The estimate is their mean."""

    learner: Literal["nn"] = "nn"
    activation: Literal["tanh", "relu"]
    layers: tuple[StoredArray, ...]
    epochs: int

    def log_risks(self, features: tuple[Feature, ...], matrix: FloatArray) -> FloatArray:
        given = inputs(features, matrix)
        networks = zip(*(layer[:, None] for layer in self.layers), strict=True)
        folds = [forward(np, self.activation, list(layers), given)[0] for layers in networks]
        return np.array([np.mean(folds, axis=0), *folds])

    def metrics(self) -> dict[str, float]:
        return {"epochs": float(self.epochs)}


def require_jax() -> None:
    """Say how to get JAX if it is missing."""
    if find_spec("jax") is None:
        raise SettingsError(
            'The count model "reverse-nn" needs JAX, which is not installed. Install runoff with '
            'its extra, as "runoff[neural]", or use --counts reverse-xgb or reverse-cox.'
        )


def inputs(features: tuple[Feature, ...], matrix: FloatArray) -> FloatArray:
    """Indicators of categories and gaps, numbers from -1 to 1, and waves of the season."""
    columns = []
    for feature, x in zip(features, matrix.T, strict=True):
        if feature.form == "category":
            columns += [x == level for level in range(len(feature.labels))]
        elif feature.form == "season":
            angles = 2 * np.pi * np.outer(np.arange(1, SEASON_HARMONICS + 1), x)
            columns += [*np.sin(angles), *np.cos(angles)]
        else:
            columns += [np.nan_to_num(2 * x - 1), np.isnan(x)]
    return np.column_stack(columns).astype(np.float64)


def forward(arrays: Any, activation: str, layers: Layers, signal: Any) -> Any:
    """The log-risks, folds by rows, in NumPy's or JAX's arrays."""
    for depth, layer in enumerate(layers):
        if depth:
            signal = arrays.tanh(signal) if activation == "tanh" else arrays.maximum(signal, 0)
        signal = signal @ layer[:, :-1] + layer[:, -1:]
    return signal[..., 0]


def gradient_function(settings: Network, sample: Sample) -> Callable[[Layers], tuple[Any, Layers]]:
    """From the layers to the log-risks and the gradient of each fold's penalised loss.

    The likelihood gives its own derivative in the log-risks, and JAX carries that back.
    """
    import jax
    from jax import numpy as jnp

    def penalty(layers: Layers) -> Any:
        weights = jnp.concatenate([layer[:, :-1].ravel() for layer in layers])
        share = settings.ridge_share
        return settings.penalty * (share * weights**2 + (1 - share) * jnp.abs(weights)).sum()

    @jax.jit
    def forward_pass(layers: Layers, given: Any) -> Any:
        return jax.vjp(
            lambda at: (forward(jnp, settings.activation, at, given), penalty(at)), layers
        )

    backward_pass = jax.jit(lambda pull, slopes: pull((slopes, jnp.ones((), slopes.dtype)))[0])
    given = jnp.asarray(inputs(sample.features, sample.matrix))

    def gradient(layers: Layers) -> tuple[Any, Layers]:
        (result, _), pull = forward_pass(layers, given)
        log_risks = np.asarray(result, dtype=np.float64)
        slopes = [
            fold.training.gradient(fold_risks)
            for fold, fold_risks in zip(sample.folds, log_risks, strict=True)
        ]
        return log_risks, list(map(np.asarray, backward_pass(pull, np.array(slopes, result.dtype))))

    return gradient


def starting_layers(settings: Network, sample: Sample) -> Layers:
    """Small random weights. All folds start alike, so that they differ only by their data."""
    rng = generator(0, "reverse network")
    width = inputs(sample.features, sample.matrix[:1]).shape[1]
    sizes = pairwise([width, *[settings.nodes] * settings.layers, 1])
    layers = [rng.normal(0, 0.5 / np.sqrt(a), (a + 1, b)) for a, b in sizes]
    return [np.tile(layer, (len(sample.folds), 1, 1)) for layer in layers]


def learn(settings: ReverseHazards, sample: Sample) -> NetworkRisk:
    """Train all folds in step on all their claims, and keep the epoch of least held-out loss."""
    options = settings.nn
    gradient, layers = gradient_function(options, sample), starting_layers(options, sample)
    means, squares = ([np.zeros_like(layer) for layer in layers] for _ in range(2))
    least, best, best_epoch = np.inf, layers, 0
    for epoch in range(options.epochs + 1):
        log_risks, slopes = gradient(layers)
        if epoch % CHECK_EVERY == 0 or epoch == options.epochs:
            loss = sum(f.held_out.loss(x) for f, x in zip(sample.folds, log_risks, strict=True))
            if loss < least:
                least, best, best_epoch = loss, layers, epoch
            elif epoch - best_epoch >= PATIENCE or not np.isfinite(loss):
                break
        rate = options.learning_rate * (1 - epoch / (options.epochs + 1))
        rate *= np.sqrt(1 - SMOOTHING ** (epoch + 1)) / (1 - MOMENTUM ** (epoch + 1))
        for mean, square, slope in zip(means, squares, slopes, strict=True):
            mean += (1 - MOMENTUM) * (slope - mean)
            square += (1 - SMOOTHING) * (slope**2 - square)
        layers = [
            layer - rate * mean / (np.sqrt(square) + 1e-8)
            for layer, mean, square in zip(layers, means, squares, strict=True)
        ]
    return NetworkRisk(activation=options.activation, layers=tuple(best), epochs=best_epoch)
