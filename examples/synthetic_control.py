"""Synthetic difference-in-differences with 1,000 placebos, and a tuned synthetic control.

The estimator is that of Arkhangelsky et al. (2021), https://arxiv.org/abs/1812.09970.
"""

import argparse
import csv
import io
import itertools
import pathlib
import unicodedata

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pandas as pd

import jaxfw as fw

jax.config.update("jax_enable_x64", True)

FLAGS = {"0": False, "0.0": False, "false": False, "1": True, "1.0": True, "true": True}


def generated() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Thirty units that share three trends. From period 20 on, a treatment takes 5 off the last."""
    rng, treated = np.random.default_rng(0), np.zeros((30, 30), bool)
    treated[-1, 20:] = True
    trends = rng.dirichlet(np.ones(3), 30) @ np.cumsum(3 * rng.normal(size=(3, 30)), axis=1)
    return pd.DataFrame(trends + rng.normal(size=(30, 30)) - 5 * treated), pd.DataFrame(treated)


def read(path: pathlib.Path, columns: list[str] | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Outcomes and flags, each (units, periods), from a row for each unit and period."""
    raw = path.read_bytes()
    is_wide = raw[:2] in (b"\xff\xfe", b"\xfe\xff")
    text = raw.decode("utf-16" if is_wide else "utf-8-sig", "backslashreplace")
    separator = max(",;\t", key=text.count)
    rows = csv.reader(io.StringIO(unicodedata.normalize("NFKC", text), None), delimiter=separator)
    cells = ([cell.strip() for cell in row] for row in rows)
    table = pd.DataFrame(itertools.dropwhile(lambda row: sum(map(bool, row)) < 4, cells)).fillna("")
    if len(table) < 2:
        raise ValueError("it needs a header and rows, with a unit, period, outcome and treatment")
    table = table.loc[:, (table != "").any()]
    table = table[1:].set_axis(table.iloc[0].str.lower(), axis=1)
    names = [name.lower() for name in columns] if columns else list(table.columns[:4])
    if len(names) < 4 or not set(names) <= set(table.columns):
        raise ValueError(f"give --columns, four of {', '.join(table.columns)}")
    table = table.loc[(table != "").any(axis=1), names]
    table.columns = ["unit", "period", "outcome", "treated"]
    if table.period.str.fullmatch(r"-?[\d.]+").mean() > 0.5:
        periods = pd.to_numeric(table.period, errors="coerce")
    else:
        periods = pd.to_datetime(table.period, format="ISO8601", errors="coerce")
    numbers = table.outcome.str.replace(",", ".") if separator == ";" else table.outcome
    outcomes = pd.to_numeric(numbers, errors="coerce").astype(float)
    flags = table.treated.str.lower().map(FLAGS)
    for is_bad, fault in [
        (periods.isna(), f"{names[1]} must be a number, or a date like 2001-12-31"),
        (~np.isfinite(outcomes), f"{names[2]} must be a number"),
        (flags.isna(), f"{names[3]} must be 0 or 1, or true or false"),
        (table.assign(period=periods).duplicated(["unit", "period"]), "it repeats an earlier row"),
    ]:
        if is_bad.any():
            raise ValueError(f"in {table[is_bad].iloc[0].tolist()}, {fault}. See --columns")
    table = table.assign(period=periods, outcome=outcomes, treated=flags)
    wide = table.pivot(index="unit", columns="period")
    if len(short := wide.index[wide.outcome.isna().any(axis=1)]):
        raise ValueError(f"every unit needs every period, and these lack some: {list(short[:5])}")
    return wide.outcome.astype(float), wide.treated.astype(bool)


def arranged(outcomes: pd.DataFrame, flags: pd.DataFrame) -> tuple[np.ndarray, int, int]:
    """The outcomes with the treated units last, their number, and the periods before treatment."""
    units, periods = flags.any(axis=1).to_numpy(), flags.any(axis=0).to_numpy()
    treated, before = int(units.sum()), int(periods.argmax())
    if before < 4 or not flags.to_numpy()[units, before:].all() or 2 * treated >= len(units):
        raise ValueError(
            "under half of the units must be treated, from one period after the 4th on"
        )
    return outcomes.to_numpy()[np.argsort(units, kind="stable")], treated, before


def on_simplex(A: jax.Array, b: jax.Array, l2: jax.Array, **options: object) -> jax.Array:
    objective = fw.objectives.least_squares(A, b, l2, **options)
    return fw.solve(fw.Problem(objective, fw.sets.Simplex(A.shape[1]))).x


def effect(Y: jax.Array, treated: int, before: int) -> jax.Array:
    early, late = Y[:, :before], Y[:, before:].mean(axis=1)
    noise = jnp.var(jnp.diff(early[:-treated]), ddof=1)
    ridge = noise * (treated * (Y.shape[1] - before)) ** 0.5
    units = on_simplex(early[:-treated].T, early[-treated:].mean(axis=0), ridge, intercept=True)
    periods = on_simplex(early[:-treated], late[:-treated], 1e-12 * noise, intercept=True)
    changes = late - early @ periods
    return changes[-treated:].mean() - units @ changes[:-treated]


def synthetic_control(Y: np.ndarray, treated: int, before: int) -> tuple[np.ndarray, np.ndarray]:
    """The control's outcomes with even weights on its predictors, and with tuned ones.

    The predictors are the means of four stretches of the time before treatment.
    """
    donors, target = Y[:-treated], Y[-treated:].mean(axis=0)
    stretches = np.array([own.mean(axis=1) for own in np.array_split(Y[:, :before], 4, axis=1)])
    predictors = stretches / stretches.std(axis=1, keepdims=True)
    A, b = predictors[:, :-treated], predictors[:, -treated:].mean(axis=1)

    def error(logits: jax.Array) -> tuple[jax.Array, jax.Array]:
        control = on_simplex(A, b, 1e-3, weights=jax.nn.softmax(logits)) @ donors
        return jnp.mean((control - target)[:before] ** 2), control

    error_and_slope = jax.jit(jax.value_and_grad(error, has_aux=True))
    optimiser, logits, visited = optax.adam(0.1), jnp.zeros(4), []
    state = optimiser.init(logits)
    for _ in range(60):
        fit, slope = error_and_slope(logits)
        visited.append(fit)
        update, state = optimiser.update(slope, state)
        logits = optax.apply_updates(logits, update)
    even, tuned = visited[0], min(visited, key=lambda fit: fit[0])
    print(f"Squared error before treatment: {even[0]:.3g} with even weights, {tuned[0]:.3g} tuned")
    return even[1], tuned[1]


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", nargs="?", type=pathlib.Path, help="a CSV file in long form")
parser.add_argument(
    "--columns",
    nargs=4,
    metavar=("UNIT", "PERIOD", "OUTCOME", "TREATED"),
    help="the default is the first four",
)
arguments = parser.parse_args()
try:
    outcomes, flags = read(arguments.file, arguments.columns) if arguments.file else generated()
    Y, treated, before = arranged(outcomes, flags)
except (OSError, ValueError, csv.Error) as error:
    parser.error(f"{arguments.file}: {error}")

estimate = float(effect(jnp.asarray(Y), treated, before))
# A placebo shuffles the controls, and so takes others as the treated.
shuffled = np.random.default_rng(0).permuted(
    np.tile(np.arange(len(Y) - treated), (1000, 1)), axis=1
)
placebos = jax.jit(jax.vmap(lambda panel: effect(panel, treated, before)))(Y[shuffled])
print(f"The effect is {estimate:.3g}, with a standard error of {placebos.std():.3g}")
even, tuned = synthetic_control(Y, treated, before)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(outcomes.columns, Y[-treated:].mean(axis=0), color="black", label="treated")
left.plot(outcomes.columns, even, ":", label="synthetic control, even weights")
left.plot(outcomes.columns, tuned, "--", label="tuned by jax.grad")
left.axvline(outcomes.columns[before], color="0.7")
left.set(xlabel="period", ylabel="outcome")
left.legend(frameon=False)
right.hist(placebos, 30, color="0.7", label="1,000 placebos")
right.axvline(estimate, color="tab:red", label=f"the estimate, {estimate:.3g}")
right.set(xlabel="synthetic difference-in-differences")
right.legend(frameon=False, loc="upper left")
figure.savefig("synthetic_control.png", dpi=110)
print("Saved synthetic_control.png")
