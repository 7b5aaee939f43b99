"""The block papers' algorithms, written out in NumPy and fed the same random draws."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfw as fw
from jaxfw.solvers.block import orders
from tests import references as ref
from tests.applications.test_svm import CLASSES, FUNCTIONS, multiclass_outputs
from tests.applications.test_svm import A as EXAMPLES


def run(solver, steps, terms=None):
    """For each step: the blocks and the batch that it draws, and the state after it."""
    state, count = solver.init(), solver.partition.count
    blocks = jax.jit(lambda key: orders.uniform(key, solver.blocks_per_step, count))

    @jax.jit
    def drawn(steps, key):
        return solver.gradient.batch(terms, steps, jax.random.fold_in(key, 1), float).part(0)

    for t in range(steps):
        key, batch = jax.random.key(t), None
        if terms is not None:
            rows, weights = map(np.asarray, drawn(state.steps, key))
            batch = rows[weights > 0]
            assert len(set(batch)) == len(batch) < terms
        state = solver.step(state, key)
        yield np.asarray(blocks(key)), batch, state


def away_or_toward(weights, scores):
    """The direction in a simplex and its limit, by the test of line 9 of Algorithm 3."""
    worst = np.argmax(np.where(weights > 0, scores, -np.inf))
    p, u = np.eye(len(weights))[[scores.argmin(), worst]]
    if scores @ (p + u - 2 * weights) <= 0 or weights[worst] >= 1:
        return p - weights, 1.0
    return weights - u, weights[worst] / (1 - weights[worst])


def stepped(weights, direction, size):
    moved = weights + size * direction
    return np.where(moved < 1e-14, 0, moved)


def test_algorithm_3_of_the_semi_stochastic_paper_with_sampled_gradients():
    A, b = ref.regression(n=60, p=24)
    lipschitz = np.linalg.norm(A, 2) ** 2 / len(A)
    problem = fw.Problem(fw.objectives.least_squares(A, b), fw.sets.repeat(fw.sets.Simplex(4), 6))
    solver = fw.block_away_step(
        problem,
        blocks_per_step=2,
        step_size=fw.step_sizes.ShortStep(lipschitz),
        gradient=fw.gradients.Sampled(fw.batch_sizes.Saturating(0.96), replace=False),
    )
    x, limits = np.array(solver.init().x), []
    for k, (blocks, rows, state) in enumerate(run(solver, 120, len(A)), 1):
        assert len(rows) == np.ceil(len(A) / (1 + len(A) * 0.96**k))
        g = ((A[rows] @ x.ravel() - b[rows]) @ A[rows] / len(rows)).reshape(x.shape)
        for i in blocks:
            d, limit = away_or_toward(x[i], g[i])
            if np.any(d):
                x[i] = stepped(x[i], d, min(-g[i] @ d / (lipschitz * d @ d), limit))
                limits.append(limit)
        assert_allclose(state.x, x, atol=1e-11)
    assert 10 < limits.count(1.0) < len(limits) - 10


def svm(l2):
    """The problem, each example's columns of A and entries of b, and α at the true labels."""
    outputs = multiclass_outputs()
    psi = np.array([[vector for vector, _ in own] for own in outputs]) / (l2 * len(outputs))
    losses = np.array([[loss for _, loss in own] for own in outputs]) / len(outputs)
    problem = fw.applications.structural_svm(EXAMPLES, CLASSES, l2, **FUNCTIONS)
    return problem, psi, losses, np.eye(3)[CLASSES]


def test_algorithm_4_of_the_semi_stochastic_paper_with_a_batch_that_stays_sampled():
    l2, size = 0.1, 9
    problem, psi, losses, alpha = svm(l2)
    gradient = fw.gradients.Sampled(size, replace=False)
    solver = fw.block_away_step(problem, blocks_per_step=1, gradient=gradient)
    w, away_steps = np.zeros(psi.shape[2]), 0
    for (i,), entries, state in run(solver, 300, len(w)):
        sampled = len(w) / size * np.where(np.isin(np.arange(len(w)), entries), w, 0)
        d, limit = away_or_toward(alpha[i], l2 * psi[i] @ sampled - losses[i])
        change, gain = d @ psi[i], d @ losses[i]
        if np.any(change) or gain:
            with np.errstate(divide="ignore"):
                step = np.clip((gain - l2 * w @ change) / (l2 * change @ change), 0, limit)
            alpha[i], w = stepped(alpha[i], d, step), w + step * change
            away_steps += limit != 1 and step > 0
        assert_allclose(state.image, w, atol=1e-10)
    assert away_steps > 5


@pytest.mark.parametrize("size", [1, 2])
def test_algorithm_4_of_the_rb_fw_paper(size):
    problem, psi, losses, _ = svm(l2 := 0.1)
    solver = fw.randomized_block(problem, blocks_per_step=size, step_size=fw.step_sizes.OpenLoop())
    own_w, own_loss = np.zeros_like(psi[:, 0]), np.zeros(len(psi))
    for t, (blocks, _, state) in enumerate(run(solver, 100)):
        w, step = own_w.sum(axis=0), 2 / (size / len(psi) * t + 2)
        for n in blocks:
            best = np.argmax(losses[n] - l2 * psi[n] @ w)
            own_w[n] += step * (psi[n, best] - own_w[n])
            own_loss[n] += step * (losses[n, best] - own_loss[n])
        assert_allclose(state.image, own_w.sum(axis=0), atol=1e-11)
    model = fw.applications.svm_model(problem, state.x)
    assert_allclose(model.dual, own_loss.sum() - l2 / 2 * np.sum(own_w.sum(axis=0) ** 2))


@pytest.mark.parametrize("size", [1, 3])
def test_algorithm_3_of_the_rb_fw_paper(size):
    rng = np.random.default_rng(0)
    base, rates = rng.uniform(0, 9, 12), 3.45 * (rng.random((7, 12)) < 0.7)
    energy = 0.25 * rates.sum(axis=1) * rng.uniform(0.2, 0.9, 7)

    def filled(n, order):
        """(62) and (63): full rate in the slots as they come, until the need is met."""
        before = np.array([0, *itertools.accumulate(rates[n, order])])[:-1]
        return np.clip(energy[n] / 0.25 - before, 0, rates[n, order])[np.argsort(order)]

    problem = fw.applications.ev_charging(base, rates, energy)
    solver = fw.randomized_block(problem, blocks_per_step=size, step_size=fw.step_sizes.OpenLoop())
    p = np.array([filled(n, np.arange(12)) for n in range(7)])
    for t, (blocks, _, state) in enumerate(run(solver, 60)):
        order, step = np.argsort(base + p.sum(axis=0)), 2 / (size / 7 * t + 2)
        for n in blocks:
            p[n] += step * (filled(n, order) - p[n])
        assert_allclose(state.x, p, atol=1e-11)
