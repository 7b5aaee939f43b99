"""One solver for each kind of state. Run as a module, it stores those not yet in a folder."""

import pathlib
import sys

import jax
import numpy as np
import scipy.sparse

import jaxfw as fw

A = np.cos(np.arange(240.0) ** 2).reshape(40, 6)
B = A[:, 0] - A[:, 1] / 2 + np.sin(np.arange(40.0))
STEPS = 3


def on(domain):
    return fw.Problem(fw.objectives.logistic(A, B > 0, l2=0.01, intercept=True), domain)


SOLVERS = {
    "pairwise": lambda: fw.pairwise(on(fw.sets.Box(-np.ones(6), 1))),
    "corrective": lambda: fw.corrective(on(fw.sets.L2Ball(6, 1))),
    "pivoting": lambda: fw.pivoting(on(fw.sets.Simplex(6, 9))),
    "svrf": lambda: fw.svrf(on(fw.sets.L1Ball(6, 2))),
    "vrpsg": lambda: fw.vrpsg(on(fw.sets.L1Ball(6, 2))),
    "accelerated": lambda: fw.accelerated_gradient(on(fw.sets.L1Ball(6, 2))),
    "in_face": lambda: fw.in_face(on(fw.sets.L1Ball(6, 2))),
    "block": lambda: fw.block_pairwise(
        fw.applications.chain_svm(np.split(A, 8), np.split(B > 0, 8), 0.1), blocks_per_step=2
    ),
    "bold_block": lambda: fw.block_pairwise(
        fw.applications.binary_svm(A, B > 0, 0.1), blocks_per_step=8, accelerate=True
    ),
    "sampled_corrective": lambda: fw.corrective(
        on(fw.sets.L1Ball(6, 2)), gradient=fw.gradients.Sampled()
    ),
    "projected_sgd": lambda: fw.projected_sgd(on(fw.sets.L1Ball(6, 2))),
}


def estimated(gradient):
    return fw.frank_wolfe(on(fw.sets.L1Ball(6, 2)), gradient=gradient)


def fused():
    Y = np.stack([B, B + A[:, 2] / 4, A[:, 3]], axis=1)
    return fw.applications.graph_fused_lasso(A, Y, 1, 0.5)


# Between them they have every field of a state that can be None.
OPTIONAL_FIELDS = {
    "momentum": lambda: estimated(fw.gradients.Momentum()),
    "table": lambda: estimated(fw.gradients.StochasticAverage()),
    "average": lambda: fw.randomized_block(
        fw.applications.binary_svm(A, B > 0, 0.1), blocks_per_step=4, average=True
    ),
    "plan": lambda: fw.block_pairwise(
        fw.applications.binary_svm(A, B > 0, 0.1), blocks_per_step=4, order="gap"
    ),
    "drawn": lambda: fw.in_face(on(fw.sets.L1Ball(6, 2)), output="random"),
    "prox_memory": lambda: fw.accelerated_gradient(fused()),
    # A problem stands for the automatic choice.
    "automatic_penalty": lambda: on(fw.sets.L1Penalty(6, 0.01)),
    "automatic_l2_ball": lambda: on(fw.sets.L2Ball(6, 1)),
    "automatic_box": lambda: on(fw.sets.Box(-np.ones(6), 1)),
    "automatic_ordered": lambda: on(fw.sets.Ordered(6, -1, 1)),
    "automatic_wide_box": lambda: fw.Problem(
        fw.objectives.least_squares(np.tile(A, 12), B, l2=0.1), fw.sets.Box(-np.ones(72), 1)
    ),
    "automatic_wide_penalty": lambda: fw.Problem(
        fw.objectives.least_squares(np.tile(A, 12), B, l2=0.1), fw.sets.L1Penalty(72, 0.01)
    ),
    "automatic_fused": fused,
}
SOLVERS |= OPTIONAL_FIELDS
# Stored when their blocks were whole components, and as checkpoints only.
ON_COMPONENTS = {
    "fused_blocks": lambda: fw.block_away_step(fused(), order="shuffled"),
    "fused_block": lambda: fw.block_pairwise(fused(), blocks_per_step=1, order="gap"),
}
PICKLED = dict(SOLVERS)
SOLVERS |= ON_COMPONENTS


def roads():
    tails, heads = [0, 0, 1, 3, 3, 1, 2, 2, 4, 4], [3, 4, 3, 2, 4, 4, 0, 3, 2, 1]
    times, demand = 2 + A[:10, 1], [[0, 3, 9], [1, 0, 6], [4, 2, 0]]
    return fw.applications.traffic_assignment(tails, heads, times, 3, demand, fixed_cost=0.1)


def ratings():
    return fw.applications.matrix_completion(scipy.sparse.coo_array(A * (A > -0.5)), 9)


def bounded(**options):
    rows = {"C": A[:2], "d": [0.5, 0.25], "E": np.ones((1, 6)), "f": [0.5]}
    return fw.sets.Polytope(**rows, lower=-1, upper=[1, 1, 1, 1, np.inf, 1], **options)


def on_matrices(domain):
    return fw.Problem(fw.objectives.logistic(np.tile(A, 6), B > 0, l2=0.01), domain)


# What the second release added.
SECOND = {
    "low_rank": lambda: fw.low_rank(on(fw.sets.NuclearBall((2, 3), 1))),
    "low_rank_symmetric": lambda: fw.low_rank(on_matrices(fw.sets.Spectraplex(6))),
    "completion": ratings,
    "traffic": roads,
    "constrained_pivoting": lambda: fw.pivoting(on(bounded())),
    "proximal_newton": lambda: on(fw.sets.LpBall(6, 3, 1)),
    "preconditioned": lambda: fw.accelerated_gradient(on(fw.sets.L2Ball(6, 1)), precondition=True),
    "on_the_host": lambda: fw.pairwise(on(bounded(method="highs"))),
    "weighted_ball": lambda: fw.corrective(
        on(fw.sets.L1Ball(6, 9, weights=2 + A[1], positive=True))
    ),
    "weighted_penalty": lambda: on(fw.sets.L1Penalty(6, 0.01 * (2 + A[1]))),
    "least_holdings": lambda: on(fw.sets.CappedSimplex(np.ones(6), 1, lower=-0.2)),
    "fine_blocks": lambda: fw.block_away_step(fused()),
}
SOLVERS |= SECOND


def run(name, steps, state=None):
    result = fw.solve(SOLVERS[name](), tol=0, max_steps=steps, state=state, key=jax.random.key(1))
    return result.state


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder = pathlib.Path(sys.argv[1])
    for name in sys.argv[2:] or SOLVERS:
        if not (folder / name).exists():
            fw.checkpoints.save(folder / name, run(name, STEPS))
