"""Small edits to traced programs: dropping dead work, and taking shared work out of loops."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend import core

_ITERATIONS = 100  # A guess, for a loop that does not say.
_COSTLY = 1024  # Numbers read. Less is cheaper to repeat than to pass on.
# XLA makes these part of whatever reads them.
_FREE = frozenset({"broadcast_in_dim", "dynamic_slice", "gather", "reshape", "slice", "squeeze"})

Known = Callable[[], Any] | None  # How to get a value that all instances share, if they do.


def program(inputs: Sequence[Any], outputs: Sequence[Any], equations: list[Any], like: Any) -> Any:
    """A jaxpr without constants, of the equations that its outputs need."""
    names = like.debug_info.with_unknown_names()
    return core.Jaxpr([], [*inputs], [*outputs], live(equations, outputs), like.effects, names)


def alone(equation: Any, like: Any) -> Any:
    """A jaxpr of one equation, whose literals are arguments too."""
    given, found = ([core.Var(u.aval) for u in own] for own in (equation.invars, equation.outvars))
    return program(given, found, [equation.replace(invars=given, outvars=found)], like)


def as_call(equation: Any, closed: Any) -> Any:
    """An equation with the same arguments and results, which calls a closed jaxpr."""
    return equation.replace(primitive=core.primitives.closed_call_p, params={"call_jaxpr": closed})


def evaluate(jaxpr: Any, *arrays: Array) -> Sequence[Array]:
    return jax.core.eval_jaxpr(jaxpr, [], *arrays)


def live(equations: Sequence[Any], results: Sequence[Any]) -> list[Any]:
    """The equations on which a result depends. JAX leaves the others in the body of a loop."""
    needed, kept = set(map(id, results)), []
    for equation in reversed(equations):
        if equation.effects or not needed.isdisjoint(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
            kept.append(equation)
    return kept[::-1]


def work(equations: Sequence[Any]) -> int:
    """About how many numbers some equations read."""

    def of_equation(equation: Any) -> int:
        inner = sum(work(own.eqns) for own in core.jaxprs_in_params(equation.params))
        if equation.primitive.name in ("while", "scan"):
            return inner * equation.params.get("length", _ITERATIONS)
        return inner or sum(math.prod(getattr(u.aval, "shape", ())) for u in equation.invars)

    return sum(map(of_equation, equations))


def runs_in_forward_mode(function: Callable[[Array], Any], like: Array) -> bool:
    """Whether JAX can take the forward derivatives that a function asks for."""

    def runs(jaxpr: Any) -> bool:
        """A ``custom_vjp`` leaves a mark that fails only when the program is lowered."""
        inner = (own for u in jaxpr.eqns for own in core.jaxprs_in_params(u.params))
        return all(u.primitive.name != "custom_lin" for u in jaxpr.eqns) and all(map(runs, inner))

    try:
        return runs(jax.make_jaxpr(function)(like).jaxpr)
    except Exception:  # Each primitive without such a rule raises an error of its own.
        return False


def with_equations(jaxpr: Any, equations: list[Any]) -> Any:
    """It is the same object if they are its own, so that JAX still lowers it only once."""
    is_same = len(equations) == len(jaxpr.eqns) and all(map(operator.is_, equations, jaxpr.eqns))
    return jaxpr if is_same else jaxpr.replace(eqns=equations)


def with_inner(equation: Any, edit: Callable[[Any], Any]) -> Any:
    """The equation with each of its own jaxprs edited. It is the same object if they all are."""

    def of_parameter(value: Any) -> Any:
        if isinstance(value, tuple) and value and hasattr(value[0], "eqns"):
            # Those of a linear solve are a named tuple.
            branches = getattr(value, "_make", tuple)(map(of_parameter, value))
            return value if branches == value else branches
        if isinstance(value, core.Jaxpr):
            return edit(value)
        if hasattr(value, "eqns") and (inner := edit(value.jaxpr)) is not value.jaxpr:
            return value.replace(jaxpr=inner)
        return value

    old = equation.params
    new = {name: u if name == "rule" else of_parameter(u) for name, u in old.items()}
    return equation if all(new[k] is old[k] for k in old) else equation.replace(params=new)


def without_shared_work(
    jaxpr: Any, given: Sequence[Known], once: Callable[[Any], Any]
) -> tuple[Any, list[Array]]:
    """Compute now what is costly and reads only shared values, however deep in loops it is.

    Args:
        given: one for each argument.
        once: maps an equation to the form in which it is best done once.

    Returns:
        The rest of the program, which takes those results before its own arguments, and them.
    """
    constants = list(getattr(jaxpr, "consts", ()))
    opened = jaxpr if isinstance(jaxpr, core.Jaxpr) else jaxpr.jaxpr
    getters = [
        *(functools.partial(constants.__getitem__, i) for i in range(len(constants))),
        *given,
    ]
    known = dict(zip(map(id, [*opened.constvars, *opened.invars]), getters, strict=True))
    equations, variables, values = [], [], []
    within = functools.partial(without_shared_work, once=once)

    def getter(atom: Any) -> Known:
        return (lambda: atom.val) if isinstance(atom, core.Literal) else known.get(id(atom))

    for equation in live(opened.eqns, opened.outvars):
        inputs = list(map(getter, equation.invars))
        if all(inputs):
            results = _lazily(once(equation), inputs, opened)
            known |= dict(zip(map(id, equation.outvars), results, strict=True))
            if not _is_free(equation) and work([equation]) >= _COSTLY:
                variables += [
                    core.Var(u.aval) if type(u) is core.DropVar else u for u in equation.outvars
                ]
                values += [result() for result in results]
                continue
        elif any(inputs):
            equation, own, found = with_more_arguments(equation, inputs, within)
            variables, values = variables + own, values + found
        equations.append(equation)

    read = set(map(id, opened.outvars))
    read.update(id(u) for own in live(equations, opened.outvars) for u in own.invars)
    pairs = [pair for pair in zip(variables, values, strict=True) if id(pair[0]) in read]
    if not pairs:
        return jaxpr, []
    variables, values = zip(*pairs, *zip(opened.constvars, constants, strict=True), strict=True)
    return program([*variables, *opened.invars], opened.outvars, equations, opened), list(values)


def _is_free(equation: Any) -> bool:
    """A slice with strides, such as a diagonal, takes a line of the cache for each entry."""
    return equation.primitive.name in _FREE and max(equation.params.get("strides") or [1]) == 1


def _lazily(equation: Any, inputs: Sequence[Any], like: Any) -> list[Callable[[], Array]]:
    @functools.cache
    def results() -> Sequence[Array]:
        return evaluate(alone(equation, like), *(get() for get in inputs))

    return [lambda i=i: results()[i] for i in range(len(equation.outvars))]  # type: ignore[misc]


def with_more_arguments(
    equation: Any, inputs: list[Any], edit: Callable[[Any, list[Any]], tuple[Any, list[Any]]]
) -> tuple[Any, list[Any], list[Any]]:
    """A call, loop or branch with its bodies edited, and its new variables and their values.

    Args:
        inputs: what is known of each of the equation's arguments, or None.
        edit: maps a body and those to a body that takes some values first, and to those values.
    """
    name, params, first = equation.primitive.name, dict(equation.params), 0
    if name == "while":
        first, count = params["cond_nconsts"], params["body_nconsts"]
        carried = [None] * (len(inputs) - first - count)
        bodies, inputs = [params["body_jaxpr"]], [*inputs[first : first + count], *carried]
    elif name == "cond":
        first, bodies, inputs = 1, params["branches"], inputs[1:]
    elif name in ("jit", "closed_call"):
        bodies = [params.get("call_jaxpr", params.get("jaxpr"))]
    else:
        return equation, [], []

    rests = [edit(body, inputs) for body in bodies]
    if not (values := [u for _, own in rests for u in own]):
        return equation, [], []

    def blanks(arrays: Sequence[Any]) -> list[Any]:
        return [core.Var(u.aval if hasattr(u, "aval") else jax.typeof(u)) for u in arrays]

    def taking_all(index: int) -> Any:
        """Branches must all have the same arguments."""
        rest, own = rests[index]
        opened = rest if isinstance(rest, core.Jaxpr) else rest.jaxpr
        before = sum(len(u) for _, u in rests[:index])
        extra = [
            *blanks(values[:before]),
            *opened.invars[: len(own)],
            *blanks(values[before + len(own) :]),
        ]
        new = program([*extra, *opened.invars[len(own) :]], opened.outvars, opened.eqns, opened)
        return core.ClosedJaxpr(new, ())

    bodies, variables = list(map(taking_all, range(len(rests)))), blanks(values)
    arguments = [*equation.invars[:first], *variables, *equation.invars[first:]]
    if name == "while":
        params |= {"body_jaxpr": bodies[0], "body_nconsts": count + len(values)}
    elif name == "cond":
        params["branches"] = tuple(bodies)
    else:
        return as_call(equation.replace(invars=arguments), bodies[0]), variables, values
    return equation.replace(invars=arguments, params=params), variables, values
