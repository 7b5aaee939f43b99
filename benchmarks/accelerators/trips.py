"""Count the trips of a program's loops, at each of which an accelerator's host waits."""

import collections
import functools
import pathlib
from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import mlir

from jaxfw._core import jaxprs, scheduling

_BODIES = {"while": "body_jaxpr", "scan": "jaxpr"}

# It passes its arguments on, so that JAX keeps it wherever they are used.
_tick = core.Primitive("tick")
_tick.multiple_results = True
_tick.def_abstract_eval(lambda *avals, note: avals)


def _noted(*arrays: Any, note: Callable[[], None]) -> Any:
    jax.debug.callback(note)
    return arrays


mlir.register_lowering(_tick, mlir.lower_fun(_noted))


def count(function: Callable[..., Any], *args: Any) -> tuple[Any, collections.Counter[str]]:
    """The result under an accelerator's schedules, and the trips by the line that made each loop.

    A loop counts once for each iteration, and once more for the test that ends it.
    """
    trips = collections.Counter[str]()
    with scheduling.as_on_accelerator():
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)

    def ticking(jaxpr: Any) -> Any:
        equations = []
        for equation in jaxprs.live(jaxpr.eqns, jaxpr.outvars):
            equation = jaxprs.with_inner(equation, ticking)
            if name := _BODIES.get(equation.primitive.name):
                note = functools.partial(trips.update, [_line_of(equation)])
                body = equation.params[name]
                body = _then_tick(body.jaxpr, body.consts, note)
                equation = equation.replace(params=equation.params | {name: body})
                equation = jaxprs.as_call(
                    equation, _then_tick(jaxprs.alone(equation, jaxpr), (), note)
                )
            equations.append(equation)
        return jaxprs.with_equations(jaxpr, equations)

    run = jax.jit(functools.partial(jax.core.eval_jaxpr, ticking(traced.jaxpr)))
    results = jax.block_until_ready(run(traced.consts, *jax.tree.leaves(args)))
    jax.effects_barrier()
    return jax.tree.unflatten(jax.tree.structure(shapes), results), trips


def _then_tick(jaxpr: Any, constants: Any, note: Callable[[], None]) -> Any:
    def ticked(*arrays: Any) -> Any:
        return _tick.bind(*jax.core.eval_jaxpr(jaxpr, constants, *arrays), note=note)

    return jax.make_jaxpr(ticked)(*(u.aval for u in jaxpr.invars))


def _line_of(equation: Any) -> str:
    frames = getattr(equation.source_info.traceback, "frames", ())
    paths = ((pathlib.Path(frame.file_name), frame.line_num) for frame in frames)
    own = ((path, line) for path, line in paths if "jaxfw" in path.parts and path.stem != "control")
    return next((f"{path.name}:{line}" for path, line in own), "elsewhere")
