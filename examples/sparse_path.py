"""A sparse classifier with its certificate, then a whole regularisation path in one call.

The data is the Wisconsin diagnostic breast cancer set (Wolberg, Street and Mangasarian), which
scikit-learn ships.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale

import jaxfw as fw

jax.config.update("jax_enable_x64", True)

cancer = load_breast_cancer()
X, y = scale(cancer.data), cancer.target
objective = fw.objectives.logistic(X, y, intercept=True)


def fit(radius: jax.typing.ArrayLike) -> fw.Result:
    return fw.solve(fw.Problem(objective, fw.sets.L1Ball(X.shape[1], radius)), tol=1e-9)


model = fit(3.0)
accuracy = np.mean((X @ model.x + model.intercept > 0) == y)
print(f"{np.count_nonzero(model.x)} of {X.shape[1]} features, training accuracy {accuracy:.1%}")
for feature in np.flatnonzero(model.x):
    print(f"  {cancer.feature_names[feature]:24}{model.x[feature]:+.3f}")
print(f"The loss is {model.value:.9f}, at most {model.gap:.0e} above the best at this radius.")

radii = np.linspace(0, 12, 121)
path = jax.vmap(fit)(radii)
print(f"Path: {path.converged.sum()} of {len(radii)} converged, largest gap {path.gap.max():.0e}.")

figure, axes = plt.subplots(figsize=(8, 4.5), layout="constrained")
coefficients = np.asarray(path.x)
for rank, feature in enumerate(np.argsort(-np.abs(coefficients).max(axis=0))):
    named = {"label": cancer.feature_names[feature]}
    axes.plot(radii, coefficients[:, feature], **(named if rank < 7 else {"color": "0.8"}))
axes.set(xlabel="radius of the l1 ball", ylabel="coefficient", title="121 models in one jax.vmap")
figure.legend(loc="outside right upper", frameon=False)
figure.savefig("sparse_path.png", dpi=130)
print("Saved sparse_path.png")
