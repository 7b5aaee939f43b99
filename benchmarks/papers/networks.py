"""The in-face paper's networks, and a training loop for them in plain JAX."""

import functools
import itertools
import pathlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxfw as fw
from benchmarks.papers import runs

BATCH = 250
PARTS = 5  # The patches of a fifth of a batch stay in the cache.
ZERO = 1e-3  # Weights below this count as zero.
Rows = tuple[Any, Any]


def convolved_and_pooled(x: jax.Array, kernel: jax.Array) -> jax.Array:
    """A 5 × 5 convolution and 2 × 2 max pooling, as one product with 6 × 6 patches.

    On a CPU its gradient takes a third of the time of ``lax.conv``'s.
    """
    (n, side, _, depth), corners = x.shape, list(itertools.product(range(2), repeat=2))
    half, out = side // 2, side // 2 - 2
    x = x.reshape(n, half, 2, half, 2, depth).swapaxes(2, 3).reshape(n, half, half, -1)
    patches = [x[:, i : i + out, j : j + out] for i, j in itertools.product(range(3), repeat=2)]
    shifted = [jnp.pad(kernel, ((i, 1 - i), (j, 1 - j), (0, 0), (0, 0))) for i, j in corners]
    matrix = jnp.concatenate(shifted, -1).reshape(3, 2, 3, 2, depth, -1).swapaxes(1, 2)
    y = jnp.concatenate(patches, -1).reshape(-1, 36 * depth) @ matrix.reshape(36 * depth, -1)
    a, b, c, d = jnp.split(y.reshape(n, out, out, -1), 4, -1)
    upper, lower = jnp.where(a > b, a, b), jnp.where(c > d, c, d)
    return jnp.where(upper > lower, upper, lower)


class Network(NamedTuple):
    """5 × 5 convolutions with 2 × 2 pooling, then dense layers, of which two are constrained."""

    channels: tuple[int, ...]
    widths: tuple[int, ...]
    activation: Callable[[jax.Array], jax.Array] = jax.nn.relu
    biases: bool = True

    def init(self, key: jax.Array, example: Any) -> dict[str, Any]:
        """Uniform within ±1 / √inputs, which is PyTorch's default and so the paper's."""
        shapes, side, depth = {}, len(example), example.shape[-1]
        for i, channels in enumerate(self.channels):
            shapes[f"conv{i}"], side, depth = (5, 5, depth, channels), (side - 4) // 2, channels
        first = side * side * depth if self.channels else example.size
        for i, shape in enumerate(itertools.pairwise((first, *self.widths))):
            shapes[f"dense{i}"] = shape

        def layer(key: jax.Array, shape: tuple[int, ...]) -> dict[str, jax.Array]:
            kernel = jax.random.uniform(key, shape, minval=-1) / np.prod(shape[:-1]) ** 0.5
            return {"kernel": kernel} | ({"bias": jnp.zeros(shape[-1])} if self.biases else {})

        return dict(
            zip(
                shapes, map(layer, jax.random.split(key, len(shapes)), shapes.values()), strict=True
            )
        )

    def __call__(self, params: dict[str, Any], x: jax.Array) -> jax.Array:
        for i in range(len(self.channels)):
            layer = params[f"conv{i}"]
            x = self.activation(convolved_and_pooled(x, layer["kernel"]) + layer["bias"])
        x = x.reshape(len(x), -1)
        for i in range(len(self.widths)):
            x = (self.activation(x) if i else x) @ params[f"dense{i}"]["kernel"]
            x += params[f"dense{i}"].get("bias", 0)
        return x

    def loss(self, params: dict[str, Any], x: jax.Array, y: jax.Array) -> jax.Array:
        if self.widths[-1] == 1:
            return jnp.mean((self(params, x)[:, 0] - y) ** 2)
        return optax.softmax_cross_entropy_with_integer_labels(self(params, x), y).mean()

    def gradient(self, params: dict[str, Any], x: jax.Array, y: jax.Array) -> dict[str, Any]:
        if not self.channels:
            return jax.grad(self.loss)(params, x, y)

        def add(total: Any, part: Rows) -> tuple[Any, None]:
            own = jax.grad(self.loss)(params, *part)
            return jax.tree.map(lambda u, g: u + g / PARTS, total, own), None

        parts = x.reshape(PARTS, -1, *x.shape[1:]), y.reshape(PARTS, -1)
        return jax.lax.scan(add, jax.tree.map(jnp.zeros_like, params), parts)[0]


class Setting(NamedTuple):
    """``radii=None`` is SGD with step 1 / 2L. ``decay`` takes the steps to zero along a cosine.

    ``start_norm`` is the l1 norm of a node's weights at the start. None is ``sparse_init``'s own.
    """

    lipschitz: float
    radii: tuple[float, float] | None = None
    in_face: bool = False
    momentum: float | None = None
    decay: bool = False
    start_norm: float | None = None

    def __str__(self) -> str:
        if self.radii is None:
            return f"step {0.5 / self.lipschitz:g}"
        extras = f", momentum {self.momentum}" * bool(self.momentum) + ", decay" * self.decay
        extras += ", in-face" * (self.in_face and bool(self.momentum))
        return f"L = {self.lipschitz:g}, radii {self.radii[0]} and {self.radii[1]}{extras}"

    def constraints(self, params: dict[str, Any]) -> Any:
        first, second = self.radii or (1, 1)
        return fw.optim.l1_per_node(params, {"dense0": first, "dense1": second})

    def optimiser(self, params: dict[str, Any], steps: Any) -> optax.GradientTransformation:
        def lipschitz(count: jax.Array) -> jax.Array:
            return self.lipschitz / (jnp.cos(np.pi / 2 * count / steps) ** 2 + 1e-3)

        if self.radii is None:
            return optax.sgd(0.5 / self.lipschitz)
        chosen = lipschitz if self.decay else self.lipschitz
        return fw.optim.frank_wolfe(
            self.constraints(params), chosen, self.in_face, momentum=self.momentum
        )

    def start(self, network: Network, key: jax.Array, example: Any) -> tuple[Any, Any]:
        params = network.init(key, example)
        if self.radii is not None:
            norm = self.start_norm
            within = self if norm is None else self._replace(radii=(norm, norm))
            options = {} if norm is None else {"fill": 1}
            params = fw.optim.sparse_init(
                jax.random.fold_in(key, 1), params, within.constraints(params), **options
            )
        return params, self.optimiser(params, 1).init(params)


@functools.partial(jax.jit, static_argnums=(0, 1, 2), donate_argnums=3)
def step(
    network: Network, in_face: bool, decay: bool, carry: Any, numbers: Any, batch: Rows
) -> Any:
    """The setting's numbers are arguments, so that a search over them compiles once."""
    (params, state), (lipschitz, radii, momentum, steps) = carry, numbers
    optimiser = Setting(lipschitz, radii, in_face, momentum, decay).optimiser(params, steps)
    updates, state = optimiser.update(network.gradient(params, *batch), state, params)
    return optax.apply_updates(params, updates), state


def stepper(network: Network, setting: Setting, steps: int) -> Callable[[Any, Rows], Any]:
    numbers = (setting.lipschitz, setting.radii, setting.momentum, steps)
    numbers = jax.tree.map(jnp.float32, numbers)
    return lambda carry, batch: step(network, setting.in_face, setting.decay, carry, numbers, batch)


def train(
    network: Network, setting: Setting, rows: Rows, epochs: int, of: int, folder: pathlib.Path
) -> Any:
    """The parameters after the first ``epochs`` ``of`` a run. Each epoch is kept in ``folder``."""
    count = len(rows[1]) // BATCH
    name = "_".join(map(str, jax.tree.leaves(setting, lambda leaf: leaf is None)))
    paths = [folder / f"{name}_{done}_of_{of}.npz" for done in range(epochs + 1)]
    done = max((i for i, path in enumerate(paths) if path.exists()), default=0)
    carry = setting.start(network, jax.random.key(0), rows[0][0])
    if done:
        carry = jax.tree.unflatten(jax.tree.structure(carry), np.load(paths[done]).values())
    take = stepper(network, setting, of * count)
    for epoch in range(done, epochs):
        order = np.random.default_rng(epoch).permutation(len(rows[1]))
        for chosen in order[: count * BATCH].reshape(count, BATCH):
            carry = take(carry, (rows[0][chosen], rows[1][chosen]))
        runs.save(paths[epoch + 1], *jax.tree.leaves(carry))
    return carry[0]


_predict = jax.jit(Network.__call__, static_argnums=0)


def outputs(network: Network, params: Any, x: np.ndarray) -> np.ndarray:
    return np.concatenate([_predict(network, params, part) for part in np.split(x, len(x) // 100)])


def nonzeros(params: Any) -> list[float]:
    """In the two constrained layers, in percent."""
    return [100 * np.mean(np.abs(params[name]["kernel"]) >= ZERO) for name in ("dense0", "dense1")]


def scores(network: Network, setting: Setting, params: Any, rows: Rows, kept: Any) -> list[float]:
    """In percent: the non-zeros, then the accuracy with each ``kept`` share of the weights."""

    def accuracy(share: float) -> float:
        pruned = fw.optim.keep_top(params, setting.constraints(params), share)
        return 100 * np.mean(outputs(network, pruned, rows[0]).argmax(axis=1) == rows[1])

    return nonzeros(params) + list(map(accuracy, kept))
