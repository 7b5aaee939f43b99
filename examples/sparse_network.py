"""One changed line turns a Flax training loop into one that gives a sparse network.

The images are the UCI optical digits (Alpaydin and Kaynak), which scikit-learn ships.
"""

from typing import Any

import flax.linen as nn
import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from tqdm import trange

import jaxfw as fw

pixels, digits = load_digits(return_X_y=True)
X, X_test, y, y_test = train_test_split((pixels - 5) / 6, digits, test_size=0.3, random_state=0)
model = nn.Sequential([nn.Dense(128), nn.relu, nn.Dense(128), nn.relu, nn.Dense(10)])
dense_start = model.init(jax.random.key(0), X[:1])
constraints = fw.optim.l1_per_node(dense_start, {"layers_0": 5, "layers_2": 5})


def loss(params: Any, rows: jax.Array, labels: jax.Array) -> jax.Array:
    return optax.softmax_cross_entropy_with_integer_labels(model.apply(params, rows), labels).mean()


def train(name: str, optimiser: optax.GradientTransformation, params: Any) -> Any:
    @jax.jit
    def step(params: Any, state: Any, rows: jax.Array, labels: jax.Array) -> tuple[Any, Any]:
        updates, state = optimiser.update(jax.grad(loss)(params, rows, labels), state, params)
        return optax.apply_updates(params, updates), state

    rng, state = np.random.default_rng(0), optimiser.init(params)
    for _ in trange(1500, desc=name):
        batch = rng.integers(len(y), size=128)
        params, state = step(params, state, X[batch], y[batch])
    return params


sparse_start = fw.optim.sparse_init(jax.random.key(1), dense_start, constraints)
runs = {
    "SGD": (optax.sgd(0.1), dense_start),
    "in-face Frank-Wolfe": (fw.optim.frank_wolfe(constraints, 1.0, in_face=True), sparse_start),
}

figure, axes = plt.subplots(figsize=(7, 4.5), layout="constrained")
kept = np.array([1, 2, 3, 5, 7, 10, 20, 50, 100])
for name, run in runs.items():
    params = train(name, *run)
    pruned = (fw.optim.keep_top(params, constraints, percent / 100) for percent in kept)
    accuracy = [100 * np.mean(model.apply(own, X_test).argmax(axis=1) == y_test) for own in pruned]
    shares = fw.optim.nonzero_share(params, constraints).values()
    print(f"{name}: {accuracy[-1]:.1f} % right, non-zeros", *(f"{share:.0%}" for share in shares))
    axes.semilogx(kept, accuracy, ".-", label=name)
axes.set_xticks(kept, kept)
axes.set(xlabel="weights kept in the hidden layers, %", ylabel="test accuracy, %")
axes.legend(frameon=False)
figure.savefig("sparse_network.png", dpi=130)
print("Saved sparse_network.png")
