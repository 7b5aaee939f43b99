"""Where a city is congested, and the tolls that save the most time.

python examples/traffic.py [NET.tntp TRIPS.tntp]
"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import scipy.sparse
from matplotlib.collections import LineCollection

import jaxfw as fw


def generated_city(side: int = 7) -> tuple[dict, np.ndarray]:
    """A grid with a fast cross through it. Every crossing is a zone, and most trips go downtown."""
    rng, grid = np.random.default_rng(0), np.arange(side**2).reshape(side, side)
    places = np.stack(np.divmod(grid.ravel(), side), axis=1) - side // 2
    a, b = np.r_[grid[1:].flat, grid[:, 1:].flat], np.r_[grid[:-1].flat, grid[:, :-1].flat]
    tails, heads = np.r_[a, b], np.r_[b, a]
    is_fast = np.any((places[tails] == 0) & (places[heads] == 0), axis=1)
    times = np.where(is_fast, 1, 2) * rng.uniform(0.9, 1.1, len(tails))
    demand = rng.uniform(0, 3.5, (side**2, 1)) * np.exp(-np.linalg.norm(places, axis=1) / 3)
    roads = {"tails": tails, "heads": heads, "free_flow_time": times, "demand": demand}
    return roads | {"capacity": np.where(is_fast, 120.0, 60.0), "fixed_cost": 0}, places


def laid_out(roads: dict) -> np.ndarray:
    """The files hold no map, so nodes are placed by classical scaling of their distances."""
    ends = roads["tails"], roads["heads"]
    size = np.max(ends) + 1
    graph = scipy.sparse.csr_matrix((roads["free_flow_time"] + 1e-6, ends), (size, size))
    squares = np.nan_to_num(scipy.sparse.csgraph.dijkstra(graph, directed=False), posinf=0) ** 2
    squares -= squares.mean(axis=0)
    return np.linalg.eigh(squares.mean(axis=1, keepdims=True) - squares)[1][:, -2:]


if len(sys.argv) not in (1, 3):
    sys.exit(__doc__)
if len(sys.argv) == 3:
    roads = fw.applications.read_tntp(*sys.argv[1:])
    places = laid_out(roads)
else:
    roads, places = generated_city()


def travel_time(tolls: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Tolls steer the drivers, but are no loss to the city."""
    tolled = roads | {"fixed_cost": roads["fixed_cost"] + tolls}
    problem = fw.applications.traffic_assignment(**tolled)
    report = fw.applications.traffic_report(problem, fw.solve(problem, rtol=1e-5))
    return report.total_cost - report.link_flows @ tolls, report


both = jax.jit(jax.value_and_grad(travel_time, has_aux=True))
optimiser = optax.adam(0.03 * roads["free_flow_time"].mean())
tolls = jnp.zeros(len(roads["tails"]))
state, rounds = optimiser.init(tolls), []
for _ in range(40):
    (time, report), gradient = both(tolls)
    rounds.append((float(time), report.link_times - tolls - roads["fixed_cost"], tolls))
    updates, state = optimiser.update(gradient, state)
    tolls = jnp.maximum(tolls + updates, 0)
(before, untolled, _), (after, _, tolls) = rounds[0], min(rounds, key=lambda own: own[0])
print(f"Travel time falls from {before:,.0f} to {after:,.0f}, by {1 - after / before:.1%}.")

streets = np.stack([places[roads["tails"]], places[roads["heads"]]], axis=1).astype(float)
streets += 0.07 * (streets[:, 1:] - streets[:, :1])[..., ::-1] * [1, -1]  # Keep to the right.
figure, panels = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
maps = {"delay without tolls": untolled - roads["free_flow_time"], "tolls": tolls}
for axes, (title, values) in zip(panels, maps.items(), strict=False):
    lines = LineCollection(streets, array=np.asarray(values), cmap="inferno_r", linewidths=2)
    figure.colorbar(axes.add_collection(lines))
    axes.autoscale()
    axes.set(title=title, xticks=[], yticks=[], aspect="equal")
panels[2].plot([time for time, *_ in rounds])
panels[2].set(xlabel="gradient step", ylabel="total travel time")
figure.savefig("traffic.png", dpi=100)
print("Saved traffic.png")
