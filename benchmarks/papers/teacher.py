"""Learning a sparse network from its outputs, as in the in-face paper's appendix E.

python -m benchmarks.papers.teacher [sigmoid] [ReLU]
"""

import argparse
import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxfw as fw
from benchmarks import measure
from benchmarks.papers import networks, runs
from benchmarks.papers.networks import BATCH, Network, Setting

WIDTH, EPOCHS, TRIALS = 50, 25, 10
TRAINING, HELD_OUT = 100_000, 20_000
EDGES, RATIOS = (5, 10, 15), (1, 5, 10)
ACTIVATIONS = {"sigmoid": jax.nn.sigmoid, "ReLU": jax.nn.relu}
METHODS = ("in-face", "Frank-Wolfe", "SGD")
# The part of the paper's grids in which runs neither diverge nor stand still.
LIPSCHITZ = {"sigmoid": (4, 16, 64), "ReLU": (256, 1024, 4096)}
RADII = (1, 5, 10)
STARTS = {"boundary": 1, "inside": 0.1}  # The share of a ball's radius that the start uses.
_WATCHED = 100  # Steps between the points of a curve.


def generated(network: Network, edges: int, signal_to_noise: int, seed: int) -> tuple[Any, ...]:
    """Rows, noisy outputs, and the true outputs of the rows that are held out."""
    rng = np.random.default_rng([seed, edges, signal_to_noise])

    def layer() -> np.ndarray:
        kept = rng.random((WIDTH, WIDTH)).argsort(axis=0) < edges
        return kept * rng.choice([-1.0, 1.0], kept.shape)

    kernels = layer(), layer(), rng.choice([-1.0, 1.0], (WIDTH, 1))
    teacher = {f"dense{i}": {"kernel": kernel} for i, kernel in enumerate(kernels)}
    X = rng.standard_normal((TRAINING + HELD_OUT, WIDTH), np.float32)
    signal = np.asarray(network(jax.device_put(teacher), X))[:, 0]
    noise = rng.standard_normal(len(X), np.float32) * signal.std() / signal_to_noise**0.5
    return X, signal + noise, signal[TRAINING:]


def trial(network: Network, method: str, numbers: Any, seed: Any, rows: Any) -> jax.Array:
    """A row for every 100 steps: the error, the edges into a node of each layer, and the gap.

    The error is the held-out one above the noise, as a share of the signal's variance. Only the
    last is computed.
    """
    (lipschitz, radius, fill), (X, y, truth) = numbers, rows
    setting = Setting(lipschitz, None if method == "SGD" else (radius, radius), method == "in-face")
    params = network.init(key := jax.random.key(seed), X[0])
    if method != "SGD":
        params = fw.optim.sparse_init(key, params, setting.constraints(params), fill=fill)
    optimiser = setting.optimiser(params, 1)

    def step(carry: Any, chosen: jax.Array) -> tuple[Any, Any]:
        params, state = carry
        gradient = network.gradient(params, X[chosen], y[chosen])
        updates, state = optimiser.update(gradient, state, params)
        return (optax.apply_updates(params, updates), state), getattr(state, "modified_gap", 0.0)

    def stretch(carry: Any, batches: jax.Array) -> tuple[Any, jax.Array]:
        carry, gaps = jax.lax.scan(step, carry, batches)
        kernels = (carry[0][name]["kernel"] for name in ("dense0", "dense1"))
        edges = [jnp.sum(abs(kernel) >= networks.ZERO) / WIDTH for kernel in kernels]
        return carry, jnp.stack([*edges, jnp.mean(gaps)])

    order = np.random.default_rng(0).permuted(np.tile(np.arange(TRAINING), (EPOCHS, 1)), axis=1)
    start = params, optimiser.init(params)
    (params, _), curves = jax.lax.scan(stretch, start, order.reshape(-1, _WATCHED, BATCH))
    error = jnp.mean((network(params, X[TRAINING:])[:, 0] - truth) ** 2) / jnp.var(truth)
    return jnp.c_[jnp.full(len(curves), jnp.nan_to_num(error, nan=jnp.inf)), curves]


@functools.partial(jax.jit, static_argnums=(0, 1))
def over_settings(network: Network, method: str, numbers: Any, rows: Any) -> jax.Array:
    return jax.lax.map(lambda own: trial(network, method, own, TRIALS, rows), numbers)


@functools.partial(jax.jit, static_argnums=(0, 1))
def over_trials(network: Network, method: str, numbers: Any, rows: Any) -> jax.Array:
    return jax.vmap(functools.partial(trial, network, method, numbers))(jnp.arange(TRIALS), rows)


def network_of(activation: str) -> Network:
    return Network((), (WIDTH, WIDTH, 1), ACTIVATIONS[activation], biases=False)


def outcome(activation: str, edges: int, ratio: int, method: str, start: str) -> tuple[Any, Any]:
    """The setting that does best on one more teacher, and its trials' curves."""
    network, radii = network_of(activation), RADII[:1] if method == "SGD" else RADII
    grid = np.array(list(itertools.product(LIPSCHITZ[activation], radii, [STARTS[start]])), "f")
    name = f"teacher/{activation}_{edges}_{method}_{start}"
    errors = runs.kept(
        name,
        lambda: over_settings(network, method, grid, generated(network, edges, 1, TRIALS))[:, 0, 0],
    )
    best = grid[np.argmin(errors)]

    def trials() -> jax.Array:
        rows = zip(*(generated(network, edges, ratio, seed) for seed in range(TRIALS)), strict=True)
        return over_trials(network, method, best, tuple(map(np.stack, rows)))

    return best, runs.kept(f"{name}_{ratio}", trials)


def compare(activation: str) -> None:
    figure, panels = plt.subplots(3, 3, figsize=(12, 7), layout="constrained", sharey="row")
    for column, edges in zip(panels.T, EDGES, strict=True):
        for start, ratios in (("boundary", RATIOS), ("inside", RATIOS[1:2])):
            cells = []
            for index, method in enumerate(METHODS[: 3 if start == "boundary" else 2]):
                found = [outcome(activation, edges, ratio, method, start) for ratio in ratios]
                ends = np.array([curves[:, -1, :3] for _, curves in found])
                (lipschitz, radius, _), middle = found[0][0], np.median(ends, axis=(0, 1))
                setting = f"L = {lipschitz:g}" + f", δ = {radius:g}" * (method != "SGD")
                cells.append("{:.2f}; {:.0f}, {:.0f} ({})".format(*middle, setting))
                if start == "boundary":
                    _boxes(column, ends, index)
            measure.print_row(activation, edges, start, *cells)
        column[0].set(title=f"{activation}, {edges} true edges", ylim=(0, 1.2))
        column[-1].set_xlabel("signal-to-noise ratio")
    labels = "error above the noise", "edges into a node, layer 1", "edges into a node, layer 2"
    for axes, label in zip(panels[:, 0], labels, strict=True):
        axes.set_ylabel(label)
    panels[0, 0].legend()
    measure.save(figure, f"teacher_{activation.lower()}")


def _boxes(column: Any, ends: np.ndarray, index: int) -> None:
    places = np.arange(len(RATIOS))
    for axes, values in zip(column, np.minimum(ends.T, 1e3), strict=True):
        style = {"patch_artist": True, "boxprops": {"facecolor": f"C{index}"}, "widths": 0.2}
        axes.boxplot(values, positions=places + (index - 1) / 4, label=METHODS[index], **style)
        axes.set_xticks(places, RATIOS)


def draw() -> None:
    """Figures 3 and 4, as medians of the trials."""
    figure, panels = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    for method in METHODS[:2]:
        _, *edges, gaps = np.median(outcome("sigmoid", 10, 10, method, "boundary")[1], axis=0).T
        for axes, curve in zip(panels, (gaps, *edges), strict=True):
            axes.plot(_WATCHED * np.arange(1, len(curve) + 1), curve, label=method)
    titles = "modified gap, mean of 100", "edges into a node, layer 1", "edges into a node, layer 2"
    for axes, title in zip(panels, titles, strict=True):
        axes.set(title=title, xlabel="gradients")
    panels[0].set_yscale("log")
    panels[0].legend()
    measure.save(figure, "teacher")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("activations", nargs="*")
    chosen = measure.parse(parser, x64=False).activations or ACTIVATIONS
    measure.print_header("activation", "true edges", "start", *METHODS)
    for name in chosen:
        compare(name)
    if "sigmoid" in chosen:
        draw()
