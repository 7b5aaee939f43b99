"""Predict ratings from a few of them, along a path of radii. The data is simulated."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse

import jaxfw as fw

rng = np.random.default_rng(0)
users, films, rank = 600, 400, 5
rows, columns = np.divmod(rng.choice(users * films, 36_000, replace=False), films)
tastes, traits = rng.normal(size=(users, rank)), rng.normal(size=(films, rank))
ratings = np.sum(tastes[rows] * traits[columns], axis=1) / rank**0.5 + rng.normal(0, 0.7, len(rows))
seen, held_out = slice(30_000), slice(30_000, None)
observed = scipy.sparse.coo_array((ratings[seen], (rows[seen], columns[seen])), (users, films))

radii, errors, ranks = np.linspace(100, 800, 8), [], []
fits = fw.path(lambda r: fw.applications.matrix_completion(observed, r), radii, rtol=1e-3)
for i, radius in enumerate(radii):
    problem = fw.applications.matrix_completion(observed, radius)
    model = fw.applications.low_rank_model(problem, jax.tree.map(lambda u, i=i: u[i], fits))
    predicted = np.asarray(model.predict(rows[held_out], columns[held_out]))
    errors.append(np.sqrt(np.mean((predicted - ratings[held_out]) ** 2)))
    ranks.append(len(model.singular_values))
    print(f"radius {radius:.0f}: rank {ranks[-1]}, held-out error {errors[-1]:.3f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
left.plot(radii, np.sqrt(2 * fits.value / observed.nnz), ".-", label="seen")
left.plot(radii, errors, ".-", label="held out")
left.axhline(0.7, color="grey", linestyle=":", label="noise")
left.set(xlabel="radius", ylabel="root mean squared error")
left.legend()
right.plot(radii, ranks, ".-")
right.set(xlabel="radius", ylabel="rank")
figure.savefig("matrix_completion.png", dpi=110)
print("Saved matrix_completion.png")
