"""Related tasks help each other find their features. The data is simulated."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxfw as fw

jax.config.update("jax_enable_x64", True)

rng = np.random.default_rng(0)
truth = np.zeros((60, 18))
truth[:18] = np.kron(np.eye(3), np.ones((6, 6)))
truth[:, 15:] *= -1  # These tasks go against the rest of their group.
X = rng.normal(size=(50, 60))
Y = X @ truth + 1.2 * rng.normal(size=(50, 18))

shown = {"truth": truth}
for name, fusion in {"lasso": 0, "graph-guided fused lasso": 10}.items():
    result = fw.solve(fw.applications.graph_fused_lasso(X, Y, l1=10, fusion=fusion))
    print(f"{name}: error {np.linalg.norm(result.x - truth):.2f}, gap {result.gap:.0e}")
    shown[name] = result.x

figure, panels = plt.subplots(1, 3, figsize=(8, 5), layout="constrained", sharey=True)
for axes, (name, coefficients) in zip(panels, shown.items(), strict=True):
    image = axes.imshow(coefficients, cmap="RdBu_r", vmin=-1.2, vmax=1.2, aspect="auto")
    axes.set(title=name, xlabel="task")
panels[0].set(ylabel="feature")
figure.colorbar(image)
figure.savefig("fused_lasso.png", dpi=130)
print("Saved fused_lasso.png")
