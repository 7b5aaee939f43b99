"""The library's ``jit``. It traces at full precision, and keeps only so many programs."""

import functools
import pathlib
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp

from jaxfw._core import devices, precision, scheduling

Given = ParamSpec("Given")
Out = TypeVar("Out")

# A solve has two to five programs, of a few megabytes each. A trace alone is far smaller.
_MOST_PROGRAMS, _MOST_TRACES = 96, 256
_FEWEST_PROGRAMS = 12  # With fewer, one solve could push out its own.

# Each is in order of last use.
_programs: dict[Hashable, Any] = {}
_traces: dict[Hashable, Any] = {}
_lock = threading.Lock()


def at_full_precision(function: Callable[Given, Out]) -> Callable[Given, Out]:
    """It reaches a user's code too. An accelerator rounds the operands of a product by default."""

    @functools.wraps(function)
    def precise(*args: Given.args, **options: Given.kwargs) -> Out:
        with jax.default_matmul_precision("highest"):
            return function(*args, **options)

    return precise


class _Key(NamedTuple):
    platform: str | None  # That of a direct call.
    program: Hashable


class Jitted:
    """``jax.jit(function)``, with the options of ``tuning`` unless that is None.

    JAX keeps a function's programs for as long as the function lives. So each shape of arguments
    gets a function of its own, and the one that was used longest ago is dropped.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        static_argnums: tuple[int, ...] = (),
        tuning: devices.Tuning | None = None,
        donate_argnums: tuple[int, ...] = (),
    ) -> None:
        self._function, self._static, self._tuning = function, static_argnums, tuning
        self._donated = donate_argnums

    def __call__(self, *args: Any, **named: Any) -> Any:
        return self._used(self._key(args, named), lambda jitted: jitted(*args, **named))

    def new_bytes(self, *args: Any) -> int:
        """The memory that one device needs for a call, beyond the arguments."""
        program = self._used(self._key(args, {}), lambda jitted: jitted.lower(*args).compile())
        sizes = program.memory_analysis()
        if sizes is None:
            return 0
        return sizes.temp_size_in_bytes + sizes.output_size_in_bytes - sizes.alias_size_in_bytes

    def _used(self, key: _Key, use: Callable[[Any], Any]) -> Any:
        try:
            return use(self._kept(key))
        except Exception:
            if (options := self._options(key)) is None or _are_known(options):
                raise
        # The options only bear on speed, and a later XLA may have dropped one.
        return use(self._kept(key, is_tuned=False))

    def eval_shape(self, *args: Any, **named: Any) -> Any:
        return self._kept(self._key(args, named)).eval_shape(*args, **named)

    def _key(self, args: tuple[Any, ...], named: dict[str, Any]) -> _Key:
        dynamic = [u for place, u in enumerate(args) if place not in self._static]
        leaves, structure = jax.tree.flatten((dynamic, named))
        shapes = tuple([(getattr(u, "shape", ()), getattr(u, "dtype", None)) for u in leaves])
        choices = (self._function, self._tuning, self._donated, *(args[i] for i in self._static))
        platform = scheduling.platform_of(leaves) if devices.is_outermost() else None
        return _Key(platform, (structure, shapes, *choices))

    def _options(self, key: _Key) -> dict[str, Any] | None:
        return devices.cpu_options(self._tuning) if self._tuning and key.platform == "cpu" else None

    def _kept(self, key: _Key, is_tuned: bool = True) -> Any:
        kept = _programs if key.platform else _traces
        with _lock:
            if (found := kept.pop(key, None)) is None or not is_tuned:
                room = _room_for_programs() if kept is _programs else _MOST_TRACES
                while len(kept) >= room:
                    kept.pop(next(iter(kept))).clear_cache()
                options = self._options(key) if is_tuned else None
                own = _for_platform(at_full_precision(self._function), key.platform)
                found = jax.jit(
                    own,
                    static_argnums=self._static,
                    donate_argnums=self._donated,
                    compiler_options=options,
                )
            kept[key] = found
        return found


def _for_platform(function: Callable[..., Any], platform: str | None) -> Callable[..., Any]:
    if platform is None:
        return function

    @functools.wraps(function)
    def scheduled(*args: Any, **named: Any) -> Any:
        with scheduling.known_to_run_on(platform):
            return function(*args, **named)

    return precision.for_cpu(scheduled) if platform == "cpu" else scheduled


def jit(function: Callable[..., Any], static_argnums: tuple[int, ...] = ()) -> Any:
    """``Jitted`` as a decorator, which a method can take too."""
    jitted = Jitted(function, static_argnums)
    plain = jax.jit(at_full_precision(function), static_argnums=static_argnums)

    @functools.wraps(function)
    def call(*args: Any, **named: Any) -> Any:
        return jitted(*args, **named)

    vars(call).update(eval_shape=jitted.eval_shape, lower=plain.lower, trace=plain.trace)
    return call


def _are_known(options: dict[str, Any]) -> bool:
    try:
        jax.jit(jnp.negative, compiler_options=options).lower(1.0).compile()
    except Exception:  # Its type has changed between versions of JAX.
        return False
    return True


def _room_for_programs() -> int:
    if _share_of_regions() < 0.5:
        return _MOST_PROGRAMS
    return max(3 * len(_programs) // 4, _FEWEST_PROGRAMS)


def _share_of_regions() -> float:
    """Each kernel takes mapped regions, and Linux ends a process that has used all of its own."""
    try:
        allowed = int(pathlib.Path("/proc/sys/vm/max_map_count").read_bytes())
        return pathlib.Path("/proc/self/maps").read_bytes().count(b"\n") / allowed
    except (OSError, ValueError):
        return 0
