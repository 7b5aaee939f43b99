"""One suite for every set, against its vertices listed by brute force."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.spatial
from numpy.testing import assert_allclose

import jaxfw as fw
from tests import references as ref

EYE = np.eye(4)
LOWER, UPPER = np.array([-1, 0.5, 2, -3]), np.array([1, 1.5, 2, -1])
CAPS = np.array([0.5, 1, 0, 2])
POINTS = np.random.default_rng(0).normal(size=(9, 4))
C = np.vstack([EYE, -EYE, POINTS[:3]])
D = np.r_[np.ones(8), 0.5, 0.4, 0.3]


def corners(C, d, E=EYE[:0], f=()):
    """The vertices of Cx <= d, Ex = f, from every choice of tight rows."""
    found = []
    for tight in map(list, itertools.combinations(range(len(d)), 4 - len(f))):
        rows = np.vstack([C[tight], E])
        if np.linalg.matrix_rank(rows) == 4:
            x = np.linalg.solve(rows, np.r_[d[tight], f])
            found += [x] if (C @ x <= d + 1e-12).all() else []
    return np.array(found)


SIGNS = np.array(list(itertools.product([-1, 1], repeat=4)))
WEIGHTS = np.array([0.5, 1, 2, 3])
POLYTOPES = {
    "simplex": (fw.sets.Simplex(4, 2), 2 * EYE),
    "l1": (fw.sets.L1Ball(4, 1.5), ref.l1_vertices(4, 1.5)),
    "weighted l1": (fw.sets.L1Ball(4, 1.5, weights=WEIGHTS), ref.l1_vertices(4, 1.5) / WEIGHTS),
    "positive l1": (
        fw.sets.L1Ball(4, 2, weights=WEIGHTS, positive=True),
        2 * np.eye(5, 4) / WEIGHTS,
    ),
    "box": (fw.sets.Box(LOWER, UPPER), np.where(SIGNS > 0, UPPER, LOWER)),
    "ordered": (
        fw.sets.Ordered(4, -0.5, 2),
        corners(np.eye(5, 4, -1) - np.eye(5, 4), np.array([0.5, 0, 0, 0, 2])),
    ),
    "capped": (
        fw.sets.CappedSimplex(CAPS, 1.8),
        corners(C[:8], np.r_[CAPS, 0 * CAPS], np.ones((1, 4)), [1.8]),
    ),
    "floored": (
        fw.sets.CappedSimplex(UPPER, 1.5, LOWER),
        corners(C[:8], np.r_[UPPER, -LOWER], np.ones((1, 4)), [1.5]),
    ),
    "hull": (fw.sets.ConvexHull(POINTS), POINTS),
    "groups": (
        fw.sets.L1InfBall(["b", "a", "b", "c"], 2),
        np.vstack([2 * SIGNS * group for group in ([1, 0, 1, 0], EYE[1], EYE[3])]),
    ),
    "k-sparse": (
        fw.sets.KSparse(4, 2, 1.5),
        1.5
        * np.array([v for v in itertools.product([-1, 0, 1], repeat=4) if np.abs(v).sum() == 2]),
    ),
    "polytope": (fw.sets.Polytope(C, D), corners(C, D)),
    "on the host": (fw.sets.Polytope(C, D, method="highs"), corners(C, D)),
    "equalities": (
        fw.sets.Polytope(C[8:], D[8:], POINTS[3:4], [0.1], lower=-1, upper=1),
        corners(C, D, POINTS[3:4], [0.1]),
    ),
    "ruled out": (
        fw.sets.L1Ball(4, 1.5, weights=[0.5, np.inf, 2, 3]),
        ref.l1_vertices(4, 1.5) / [0.5, np.inf, 2, 3],
    ),
    "flows": (  # Three routes from the first zone, and none from the second.
        fw.sets.Flows([0, 0, 2, 2], [1, 2, 1, 1], [[0, 2], [0, 0]]),
        np.pad([[2, 0, 0, 0], [0, 2, 2, 0], [0, 2, 0, 2]], ((0, 0), (0, 4))),
    ),
}
every_polytope = pytest.mark.parametrize(("domain", "vertices"), POLYTOPES.values(), ids=POLYTOPES)


def in_hull(vertices, x):
    rows = np.vstack([vertices.T, np.ones(len(vertices))])
    return scipy.optimize.nnls(rows, np.r_[x, 1])[1] < 1e-6


@every_polytope
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_oracle_finds_the_best_vertex(domain, vertices, dtype):
    rng, p = np.random.default_rng(1), vertices.shape[1]
    costs = np.vstack([rng.normal(size=(30, p)), rng.integers(-1, 2, (20, p)), np.zeros(p)])
    oracle = jax.jit(jax.vmap(lambda g: domain.lmo(g.reshape(domain.shape)).ravel()))
    for scale in (1e-30, 1, 1e20):
        points = oracle((scale * costs).astype(dtype))
        assert points.dtype == dtype
        assert_allclose((costs * np.asarray(points)).sum(1), (costs @ vertices.T).min(1), atol=1e-5)
        assert all(in_hull(vertices, x) for x in np.asarray(points))


@every_polytope
def test_contains_agrees_with_the_vertices(domain, vertices):
    rng = np.random.default_rng(2)
    inside = rng.dirichlet(np.full(len(vertices), 0.2), 40) @ vertices
    stretched = inside + rng.random((40, 1)) * (inside - inside[::-1])
    points = np.vstack([vertices, inside, stretched, inside + 0.1 * rng.normal(size=inside.shape)])
    expected = [in_hull(vertices, x) for x in points]
    assert (
        jax.jit(jax.vmap(domain.contains))(points.reshape(-1, *domain.shape)).tolist() == expected
    )
    assert not all(expected) and not domain.contains(np.full(domain.shape, np.nan))
    if hasattr(domain, "diameter"):
        assert 1 - 1e-12 <= domain.diameter() / scipy.spatial.distance.pdist(vertices).max() <= 2


@pytest.mark.slow
@every_polytope
@pytest.mark.parametrize("method", [fw.corrective, fw.pairwise])
def test_solutions_match_clarabel(domain, vertices, method):
    A, b = ref.regression(p=vertices.shape[1])
    for target in (b, -0.3 * b):
        problem = fw.Problem(fw.objectives.least_squares(A, target), domain)
        expected = ref.minimum_on_hull(A.T @ A, -A.T @ target, vertices)
        assert_allclose(fw.solve(method(problem), tol=1e-11).x.ravel(), expected, atol=1e-6)


@pytest.mark.parametrize(
    "name", [name for name, (domain, _) in POLYTOPES.items() if domain.offers("project")]
)
def test_a_projection_is_in_the_set_and_at_an_obtuse_angle_to_all_of_it(name):
    domain, vertices = POLYTOPES[name]
    rng = np.random.default_rng(3)
    scattered = rng.normal(size=(200, 4)) * np.logspace(-2, 4, 200)[:, None]
    points = np.vstack([scattered, rng.integers(-2, 3, (100, 4)), vertices, vertices.mean(0)])
    nearest = np.asarray(jax.jit(jax.vmap(domain.project))(points))
    guessed = jax.jit(jax.vmap(domain.project_near))(points, nearest[::-1])
    assert_allclose(guessed, nearest, atol=1e-11)
    for x, y in zip(points, nearest, strict=True):
        assert in_hull(vertices, y)
        assert ((vertices - y) @ (x - y)).max() <= 1e-13 * (1 + x @ x)
    assert jax.vmap(lambda x: domain.contains(domain.project(x)))(np.float32(points)).all()


def test_large_projections_match_other_methods():
    x = np.random.default_rng(0).normal(size=2000) + np.linspace(-1, 1, 2000)

    def shrunk(size, budget):
        def excess(level):
            return np.maximum(size - level, 0).sum() - budget

        return scipy.optimize.brentq(excess, 0, 10, xtol=1e-15) if excess(0) > 0 else 0

    expected = np.sign(x) * np.maximum(np.abs(x) - shrunk(np.abs(x), 30), 0)
    assert_allclose(fw.sets.L1Ball(2000, 30).project(x), expected, atol=1e-12)
    expected = np.clip(scipy.optimize.isotonic_regression(x).x, -0.9, 0.5)
    assert_allclose(fw.sets.Ordered(2000, -0.9, 0.5).project(x), expected, atol=1e-12)
    assert_allclose(fw.sets.L2Ball(2000, 2).project(x), 2 * x / np.linalg.norm(x))
    assert np.array_equal(fw.sets.L2Ball(2000, 100).project(x), x)

    groups = np.abs(x).reshape(40, 50)
    loss = scipy.optimize.brentq(lambda t: sum(shrunk(g, t) for g in groups) - 3, 1, 99, xtol=1e-13)
    levels = np.repeat([shrunk(g, loss) for g in groups], 50)
    projected = fw.sets.L1InfBall(np.arange(2000) // 50, 3).project(x)
    assert_allclose(projected, np.clip(x, -levels, levels), atol=1e-11)


@pytest.mark.parametrize("method", [fw.corrective, fw.frank_wolfe])
@pytest.mark.parametrize("radius", [0.5, 5])
def test_the_l2_ball_gives_a_ridge_solution(method, radius):
    A, b = ref.regression()

    def ridge(weight):
        return np.linalg.solve(A.T @ A + weight * np.eye(8), A.T @ b)

    def excess(weight):
        return np.linalg.norm(ridge(weight)) - radius

    expected = ridge(scipy.optimize.brentq(excess, 0, 1e4) if excess(0) > 0 else 0)
    problem = fw.Problem(fw.objectives.least_squares(A, b), fw.sets.L2Ball(8, radius))
    assert_allclose(fw.solve(method(problem), tol=1e-12).x, expected, atol=1e-6)


def test_the_l2_oracle_survives_tiny_huge_and_zero_gradients():
    ball = fw.sets.L2Ball(2, 2)
    for scale in (1e-30, 1e30):
        assert_allclose(ball.lmo(np.float32([3 * scale, -4 * scale])), [-1.2, 1.6], rtol=1e-6)
    assert ball.lmo([0, 0]).tolist() == [0, 0]
    assert ball.contains([1.2, 1.6]) and not ball.contains([1.2, 1.601])


def test_an_ordered_answer_is_ordered_exactly_and_isotonic():
    target = np.linspace(-2, 2, 300) + np.random.default_rng(0).normal(size=300)
    x = np.asarray(fw.solve(ref.nearest(target, fw.sets.Ordered(300, -1, 1))).x)
    expected = np.clip(scipy.optimize.isotonic_regression(target).x, -1, 1)
    assert np.diff(x, prepend=-1, append=1).min() >= 0
    assert len(np.unique(x)) == len(np.unique(expected))
    assert_allclose(x, expected, atol=1e-7)


@pytest.mark.parametrize(
    ("domain", "point"),
    [
        (fw.sets.Simplex(2, 0), 0),
        (fw.sets.L1Ball(2, 0), 0),
        (fw.sets.L2Ball(2, 0), 0),
        (fw.sets.Ordered(2, 1, 1), 1),
        (fw.sets.CappedSimplex([1, 1], 2), 1),
    ],
)
def test_a_set_may_be_one_point(domain, point):
    result = fw.solve(fw.pairwise(ref.nearest([3.0, -2.0], domain)), x0=[point, point])
    assert result.x.tolist() == [point, point] and result.steps == 0
    assert domain.project([3, -2]).tolist() == [point, point]


class Disc:
    """A user's set with nothing but an oracle, and a careless one."""

    shape = (2,)

    def __init__(self, radius):
        self.radius = radius

    def lmo(self, g):
        return -self.radius * g / jnp.linalg.norm(g)


def test_a_users_set_takes_one_method():
    disc = Disc(1.0)
    assert_allclose(fw.solve(ref.nearest([3.0, 4.0], disc)).x, [0.6, 0.8], atol=1e-4)
    disc.radius = 2.0
    problem = ref.nearest([3.0, 4.0], disc)
    assert_allclose(fw.solve(fw.frank_wolfe(problem)).x, [1.2, 1.6], atol=1e-4)
    with pytest.raises(ValueError, match="x0 cannot be checked"):
        fw.solve(problem, x0=[0, 0])


def test_a_subclass_may_be_an_ordinary_class():
    class Ordinary(Disc, fw.sets.Set):
        def __init__(self, radius):
            self.radius = radius

    for radius in (1.0, 2.0):
        result = fw.solve(fw.frank_wolfe(ref.nearest([3.0, 4.0], Ordinary(radius))))
        assert_allclose(result.x, [0.6 * radius, 0.8 * radius], atol=1e-4)


@pytest.mark.parametrize("method", [fw.corrective, fw.pairwise, fw.accelerated_gradient])
def test_a_pytree_of_sets_is_their_product(method):
    A, b = ref.regression()
    (simplex, corners), (box, more) = POLYTOPES["simplex"], POLYTOPES["box"]

    def loss(x):
        return ref.half_distance(A @ jnp.concatenate([x["mix"], x["rest"][0]]), b) / 40

    x = fw.solve(method(fw.Problem(loss, {"mix": simplex, "rest": (box,)})), tol=1e-11).x
    vertices = np.array([np.r_[u, v] for u in corners for v in more])
    expected = ref.minimum_on_hull(A.T @ A, -A.T @ b, vertices)
    assert_allclose(np.r_[x["mix"], x["rest"][0]], expected, atol=1e-6)
    with pytest.raises(ValueError, match="a set at every leaf"):
        fw.Problem(loss, {"mix": simplex, "rest": 3})


def test_a_polytope_keeps_float64_where_only_a_block_enables_it():
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            domain = fw.sets.Polytope([[3.0], [-1.0]], [1, 0], method="highs")
            point = jax.jit(domain.lmo)(np.array([-1.0]))
            assert_allclose(point, [1 / 3], rtol=1e-15)
    finally:
        jax.config.update("jax_enable_x64", True)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pair:
    """A user's set of pytrees, itself a pytree."""

    bound: float
    shape = {"w": (2,), "b": ()}

    def lmo(self, g):
        return jax.tree.map(lambda u: jnp.where(u < 0, self.bound, -self.bound), g)

    def contains(self, x):
        return jnp.maximum(jnp.abs(x["w"]).max(), jnp.abs(x["b"])) <= self.bound * (1 + 1e-12)


@pytest.mark.parametrize("method", [fw.corrective, fw.away_step])
def test_x_may_be_a_pytree(method):
    def loss(x):
        return ref.half_distance(x["w"], jnp.array([0.5, -3])) + (x["b"] - 1.5) ** 2

    def run(bound):
        return fw.solve(method(fw.Problem(loss, Pair(bound))), x0={"w": [0, 0], "b": 0.5}).x

    x = jax.vmap(run)(jnp.array([1.0, 2.0]))
    assert_allclose(x["w"], [[0.5, -1], [0.5, -2]], atol=1e-6)
    assert_allclose(x["b"], [1, 1.5], atol=1e-6)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("Simplex", (0,), "n must be"),
        ("Simplex", (2.5,), "n must be"),
        ("Simplex", (3, -1), "total must be at least 0"),
        ("L1Ball", (3, -1), "radius must be at least 0"),
        ("L1Ball", (3, [1, 2]), "radius must be one number"),
        ("L2Ball", (3, np.inf), "radius is infinite.*large bound"),
        ("L1InfBall", ([0, 1], -1), "radius must be at least 0"),
        ("GroupL1Ball", ([0, 1], -1), "radius must be at least 0"),
        ("LpBall", (3, 1, 1), "p must be.*use L1Ball"),
        ("KSparse", (3, 4, 1), "k is 4, but x has 3"),
        ("NuclearBall", (3, 1), r"shape must be \(rows, columns\)"),
        ("Spectraplex", (3, -1), "trace must be at least 0"),
        ("Birkhoff", (0,), "n must be"),
        ("L1Penalty", (3, 0), "weight must be above 0"),
        ("Box", ([0, 2], [1, 1]), r"lower is above upper at \[1\]"),
        ("Box", ([0, 0], [1, 1, 1]), "lower has shape"),
        ("Box", ([0, 0], np.inf), "upper is infinite.*large bound"),
        ("Ordered", (3, 1, 0), "lower is above upper"),
        ("CappedSimplex", ([1, 1], 3), "total is 3, but caps sum to 2"),
        ("CappedSimplex", ([1, -1], 0), "caps has negative"),
        ("CappedSimplex", ([1, 1], 1, 0.6), "total is 1, but lower sums to 1.2"),
        ("CappedSimplex", ([1, 1], 1, [2, -3]), r"lower is above caps at \[0\]"),
        ("CappedSimplex", ([1, 1], 1, [0, 0, 0]), "lower has shape"),
        ("CappedSimplex", ([1, 1], 1, -np.inf), "lower is infinite"),
        ("ConvexHull", ([1, 2],), "vertices needs one point a row"),
        ("Polytope", ([[1], [-1]], [0, -1]), "empty.* d "),
        ("Polytope", (EYE, np.ones(4)), "unbounded.* C "),
        ("Polytope", ([[1, 0], [-1, 0]], [1, 1]), "unbounded"),
        ("Polytope", (C, D[1:]), "d has shape"),
        ("Polytope", (C, D, EYE), "both E and f"),
        ("Polytope", (C, D, np.eye(3), np.ones(3)), "E has 3 columns"),
    ],
)
def test_bad_sets_are_named(name, arguments, message):
    with pytest.raises(ValueError, match=message):
        getattr(fw.sets, name)(*arguments)


@pytest.mark.parametrize(
    "build",
    [
        lambda t: fw.sets.Simplex(4, t),
        lambda t: fw.sets.L2Ball(4, t),
        lambda t: fw.sets.L1InfBall([0, 0, 1, 1], t),
        lambda t: fw.sets.Box(np.zeros(4), t),
        lambda t: fw.sets.Ordered(4, 0, t),
        lambda t: fw.sets.CappedSimplex(CAPS, 4 - t),
        lambda t: fw.sets.CappedSimplex(CAPS, -1, -t),
        lambda t: fw.sets.Polytope(C, t * D),
    ],
)
def test_a_bad_set_under_vmap_is_a_status(build):
    def run(t):
        return fw.solve(fw.frank_wolfe(ref.nearest(np.full(4, 9.0), build(t))), tol=0.1).status

    statuses = jax.vmap(run)(jnp.array([1.0, -1.0]))
    assert statuses.tolist() == [fw.Status.CONVERGED, fw.Status.INVALID_PROBLEM]
