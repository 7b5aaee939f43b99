"""The in-face paper's table.

python -m benchmarks.papers.network mlp|mnist_conv|cifar_conv|cifar_twice|cost [method ...]

Candidates run in heats, and are ranked on the validation rows. Only the winner sees the test rows.
"""

import argparse
import functools
import itertools
import sys
from typing import Any, NamedTuple

import jax

from benchmarks import data, measure
from benchmarks.papers import networks, runs
from benchmarks.papers.networks import Network, Setting

EPOCHS = 25
KEPT = (1, 0.5, 0.25, 0.1, 0.05)
RADII = (1, 5, 10, 50, 100)  # The paper's grid. That of L is 4ⁱ, from 1/4.


class Row(NamedTuple):
    """Candidates, and the most non-zeros in percent that the chosen one should have.

    ``finalists`` skip the heats.
    """

    candidates: list[Setting]
    nonzeros: tuple[float, float] = (100, 100)
    finalists: tuple[Setting, ...] = ()


class Study(NamedTuple):
    """A heat is its epochs, how many values of L go on, and how many candidates with each."""

    images: str
    network: Network
    heats: tuple[tuple[int, int, int], ...]
    rows: dict[str, Row]
    epochs: int = EPOCHS


def _convolutional(images: str, network: Network, radii: Any, heats: Any, late: Any) -> Study:
    """Small radii bind only late in a run, so a heat cannot judge those of ``late``."""
    grid = [Setting(4.0**i, own, start_norm=1) for i in (-1, 0, 1) for own in radii]

    def row(in_face: bool) -> Row:
        finalists = [own._replace(start_norm=1) for own in late if own.in_face == in_face]
        return Row([own._replace(in_face=in_face) for own in grid], finalists=tuple(finalists))

    rows = {
        "in-face": row(True),
        "Frank-Wolfe": row(False),
        "SGD": Row([Setting(4.0**i) for i in range(4)]),
    }
    return Study(images, network, heats, rows)


MLP = Network((), (512, 512, 10))
STUDIES = {
    "mlp": Study(
        "mnist",
        MLP,
        (),
        {
            "in-face": Row([Setting(4, (1, 50), True), Setting(2, (2, 25), True)], (12, 4)),
            "Frank-Wolfe": Row([Setting(4, (2, 50)), Setting(4, (1, 25))], (12, 4)),
            "momentum": Row(
                [
                    Setting(1 / 2, (1, 25), True, 0.9, decay=True),
                    Setting(1 / 8, (3, 15), True, 0.9, decay=True),
                    Setting(1 / 16, (10, 10), False, 0.9, decay=True),
                ]
            ),
            "SGD": Row([Setting(1), Setting(4)]),
        },
    ),
    "mnist_conv": _convolutional(
        "mnist",
        Network((20, 50), (500, 10)),
        [(1, 10), (5, 5), (10, 10), (5, 50), (100, 100)],
        ((1, 2, 3), (4, 2, 1)),
        [Setting(1.0, radii) for radii in ((1, 5), (5, 5), (10, 10))],
    ),
    "cifar_conv": _convolutional(
        "cifar10",
        Network((6, 16), (120, 84, 10)),
        [*zip(RADII, RADII, strict=True), (5, 50), (50, 5), (10, 100), (100, 10)],
        ((1, 2, 6), (6, 2, 2)),
        # L = 2 is off the paper's grid, whose meaning depends on how the pixels are scaled.
        [Setting(L, radii, True) for L in (1.0, 2.0) for radii in ((1, 5), (5, 5))],
    ),
}

# As many iterations as plain Frank-Wolfe has in the paper, to see if their number explains the lag.
STUDIES["cifar_twice"] = STUDIES["cifar_conv"]._replace(
    heats=(), rows={"in-face": Row([Setting(4.0, (100, 100), True, start_norm=1)])}, epochs=50
)


def table(name: str, methods: list[str]) -> None:
    study = STUDIES[name]
    training, validation, test = data.images(study.images)

    def scored(setting: Setting, epochs: int, rows: Any, kept: Any) -> list[float]:
        folder = runs.FOLDER / name
        params = networks.train(study.network, setting, training, epochs, study.epochs, folder)
        return networks.scores(study.network, setting, params, rows, kept)

    def rank(row: Row, epochs: int, setting: Setting) -> tuple[bool, float]:
        *shares, full, top = scores = scored(setting, epochs, validation, (1, 0.1))
        print(f"{epochs} epochs, {setting}:", *(f"{u:.2f}" for u in scores), file=sys.stderr)
        fits = all(own <= most for own, most in zip(shares, row.nonzeros, strict=True))
        return fits, full + top * (setting.radii is not None)

    measure.print_header("method", "setting", "non-zeros", *(f"top {u:.0%}" for u in KEPT))
    for method in methods or study.rows:
        row = study.rows[method]
        field = row.candidates
        for epochs, constants, each in (*study.heats, (study.epochs, 1, 1)):
            field = [*field, *row.finalists] if epochs == study.epochs else field
            # A short heat favours a long step, so candidates go on by their rank within each L.
            groups: dict[float, list[Setting]] = {}
            for own in sorted(field, key=functools.partial(rank, row, epochs), reverse=True):
                groups.setdefault(own.lipschitz, []).append(own)
            best = itertools.islice(groups.values(), constants)
            field = [own for group in best for own in group[:each]]
        first, second, *accuracies = scored(field[0], study.epochs, test, KEPT)
        cells = (f"{u:.2f}" for u in accuracies)
        measure.print_row(method, field[0], f"{first:.2f}, {second:.2f}", *cells)


def cost(steps: int = 20) -> None:
    """A whole jitted training step, with its gradient."""
    (pixels, labels), *_ = data.images("mnist")
    batch = jax.device_put((pixels[: networks.BATCH], labels[: networks.BATCH]))
    settings = {name: row.candidates[-1] for name, row in STUDIES["mlp"].rows.items()}
    carries = {name: s.start(MLP, jax.random.key(0), pixels[0]) for name, s in settings.items()}

    def run(name: str) -> Any:
        take = networks.stepper(MLP, settings[name], 10_000)
        for _ in range(steps):
            carries[name] = take(carries[name], batch)
        return carries[name]

    times = measure.race({name: functools.partial(run, name) for name in settings}, 25, settle=0)
    measure.print_header("method", f"{steps} steps", "ratio to SGD")
    for name, seconds in times.items():
        measure.print_row(
            name, measure.milliseconds(seconds), f"{measure.ratio(times, name, 'SGD'):.2f}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["cost", *STUDIES])
    parser.add_argument("methods", nargs="*")
    chosen = measure.parse(parser, x64=False)
    measure.print_setting("optax")
    cost() if chosen.study == "cost" else table(chosen.study, chosen.methods)
