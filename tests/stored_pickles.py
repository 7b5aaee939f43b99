"""One of everything that users pickle. Run as a module, it stores a release's in a new file."""

import gzip
import importlib
import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse

import jaxfw as fw
from tests import references as ref
from tests import stored_cases as cases
from tests.stored_cases import A, B

GROUPS = [0, 0, 1, 1, 2, 2]
PARAMS = {"w": np.zeros(3), "b": np.zeros(())}
GRADIENTS = {"w": np.array([1.0, -4.0, 2.0]), "b": np.ones(())}


def row_loss(x, row):
    return (row[0] @ x - row[1]) ** 2


def soft_absolute(z, y):
    return jnp.sqrt(1 + (z - y) ** 2)


def features(a, y):
    return jnp.outer(jnp.eye(2)[y], a).ravel()


def mistakes(truth, y):
    return truth != y


def decode(w, a, truth):
    margins = 0 if truth is None else jnp.where(jnp.arange(2) == truth, 0, 1.0)
    return jnp.argmax(w.reshape(2, -1) @ a + margins)


def svms():
    make, labels = fw.applications, (B > 0).astype(int)
    own = {"features": features, "loss": mistakes, "decode": decode}
    return {
        "binary": (make.binary_svm(A, labels, 0.1), A),
        "multiclass": (make.multiclass_svm(A, np.arange(40) % 3, 0.1), A),
        "chain": (make.chain_svm(np.split(A, 8), np.split(labels, 8), 0.1), np.split(A, 8)),
        "structural": (make.structural_svm(A, labels, 0.1, **own), A),
    }


def problems():
    sets, make = fw.sets, fw.objectives
    squares, eye = make.least_squares(A, B), np.eye(6)
    domains = [
        sets.Simplex(6, 2),
        sets.L1Ball(6, 1),
        sets.L1Penalty(6, 0.05),
        sets.Ordered(6, -1, 1),
        sets.Box(-np.ones(6), 0.5),
        sets.CappedSimplex(np.full(6, 0.5), 1),
        sets.L2Ball(6, 0.5),
        sets.LpBall(6, 3, 0.5),
        sets.KSparse(6, 2, 0.5),
        sets.L1InfBall(GROUPS, 1),
        sets.GroupL1Ball(GROUPS, 1),
        sets.ConvexHull(A[:9]),
        sets.Polytope(np.vstack([eye, -eye]), np.full(12, 0.5)),
        sets.NuclearBall((2, 3), 0.5),
        sets.repeat(sets.Simplex(3), 2),
    ]
    objectives = {
        "sparse": make.logistic(scipy.sparse.csr_array(A * (A > 0)), B > 0, intercept=True),
        "poisson": make.poisson(A, np.abs(B)),
        "user loss": make.linear_model(A, soft_absolute, B, linear=A[0]),
        "quadratic": make.quadratic(A.T @ A, A[0]),
        "smooth": make.smooth(ref.half_distance, A[0]),
        "finite sum": make.finite_sum(row_loss, (A, B)),
    }
    return {
        **{domain.kind: fw.Problem(squares, domain) for domain in domains},
        **{name: fw.Problem(own, sets.L1Ball(6, 1)) for name, own in objectives.items()},
        "Birkhoff": ref.nearest(A[:3, :3], sets.Birkhoff(3)),
        "Spectraplex": ref.nearest(A[:3, :3], sets.Spectraplex(3)),
        "fleet": fw.applications.ev_charging([3, 1, 0], [[1, 1, 1]] * 2, [1.5, 1.5], 1),
        "fused": cases.fused(),
        **{name: problem for name, (problem, _) in svms().items()},
    }


def optimiser():
    return fw.optim.frank_wolfe({"w": fw.sets.L1Ball(3, 1), "b": None}, 1, momentum=0.5)


def update(params, state):
    changes, state = optimiser().update(GRADIENTS, state, params)
    return optax.apply_updates(params, changes), state


def first_release():
    key, models = jax.random.key(1), {}
    for name, (problem, inputs) in svms().items():
        model = fw.applications.svm_model(problem, fw.solve(problem, tol=1e-4, key=key).x)
        models[name] = model, inputs, jax.tree.map(np.asarray, model.predict(inputs))
    solvers = {name: build() for name, build in cases.PICKLED.items()}
    trained = update(PARAMS, optimiser().init(PARAMS))
    return {
        "problems": {
            name: (problem, fw.solve(problem, tol=1e-4, key=key, history=8))
            for name, problem in problems().items()
        },
        "solvers": {name: (own, cases.run(name, cases.STEPS)) for name, own in solvers.items()},
        "models": models,
        "path": fw.path(lambda radius: cases.on(fw.sets.L1Ball(6, radius)), [0.5, 1.0]),
        "optimiser": (trained, update(*trained)),
    }


def second_release():
    """What the first lacked. Each estimator and model is stored with its predictions."""
    from jaxfw import estimators

    make, weights = fw.objectives, np.arange(40.0) % 4
    objectives = {
        "weights": make.least_squares(A + 5, B, intercept=True, weights=weights, offset=A[:, 5]),
        "exposure": make.poisson(scipy.sparse.csc_array(A), np.abs(B), offset=A[:, 5]),
        "weighted sum": make.finite_sum(row_loss, (A, B), weights=weights),
    }
    problems = {name: fw.Problem(own, fw.sets.L1Ball(6, 1)) for name, own in objectives.items()}
    solvers = {name: build() for name, build in cases.SECOND.items()}
    problems |= {name: getattr(own, "problem", own) for name, own in solvers.items()}
    solved = {name: (own, fw.solve(own, tol=1e-6, history=8)) for name, own in problems.items()}
    model = fw.applications.low_rank_model(*solved["completion"])
    fitted = [
        estimators.ConstrainedLassoCV(8, 3).fit(A, B, weights),
        estimators.ConstrainedLogisticRegressionCV([0.5, 2], 3).fit(A, np.arange(40) % 3),
        estimators.ConstrainedLasso(positive=True, warm_start=True).fit(A, np.c_[B, -B]),
        estimators.ConstrainedLogisticRegression(class_weight="balanced").fit(A, B > 0),
    ]
    return {
        "problems": solved,
        "solvers": {name: (own, cases.run(name, cases.STEPS)) for name, own in solvers.items()},
        "model": (model, np.asarray(model.predict(*np.indices(A.shape)))),
        "report": fw.applications.traffic_report(*solved["traffic"]),
        "estimators": [(own, own.predict(A)) for own in fitted],
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    # A function is pickled by the name of its module, which must not be __main__.
    stored = getattr(importlib.import_module("tests.stored_pickles"), sys.argv[1])()
    with gzip.open(sys.argv[2], "xb") as file:
        pickle.dump(stored, file)
