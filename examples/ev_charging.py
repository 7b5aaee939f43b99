"""Charge 2,000 vehicles overnight without raising the evening peak. The fleet is simulated."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxfw as fw

jax.config.update("jax_enable_x64", True)

rng, vehicles = np.random.default_rng(0), 2000
hours = 12 + np.arange(96) / 4  # From noon to noon.
base_load = (
    5000 + 4000 * np.exp(-(((hours - 19) / 3) ** 2)) + 2500 * np.exp(-(((hours - 32) / 2) ** 2))
)
arrival, departure = rng.normal(18, 1.5, (vehicles, 1)), rng.normal(31, 1, (vehicles, 1))
max_rate = rng.choice([3.7, 7.4, 11.0], (vehicles, 1)) * ((hours >= arrival) & (hours < departure))
energy = np.minimum(rng.gamma(4, 2.5, vehicles), max_rate.sum(axis=1) / 4)

problem = fw.applications.ev_charging(base_load, max_rate, energy)
result = fw.solve(problem, rtol=1e-8)
on_arrival = fw.randomized_block(problem).init().x  # The default start.
before, after = (base_load + x.sum(axis=0) for x in (on_arrival, result.x))
print(f"The peak falls from {before.max():,.0f} kW to {after.max():,.0f} kW.")
print(f"The cost is within {result.gap / result.value:.0e} of the least possible.")

figure, axes = plt.subplots(figsize=(8, 4.5), layout="constrained")
axes.fill_between(hours, base_load, color="0.85", label="base load")
axes.plot(hours, before, label="charging on arrival")
axes.plot(hours, after, label="coordinated")
axes.set_xticks(range(12, 37, 4), [f"{hour % 24}:00" for hour in range(12, 37, 4)])
axes.set(ylabel="total load, kW", title=f"{vehicles:,} vehicles", xlim=(12, 35.75), ylim=0)
axes.legend(frameon=False)
figure.savefig("ev_charging.png", dpi=130)
print("Saved ev_charging.png")
