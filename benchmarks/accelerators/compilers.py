"""Run XLA's own compiler for an H100 or a TPU v5e, which needs its plugin but no device.

Each plugin wants an environment of its own. ``JAXFW_CUDA_PYTHON`` names an interpreter that has
``jax[cuda13]``, and ``JAXFW_TPU_PYTHON`` one that has ``jax[tpu]``.
"""

import json
import os
import pathlib
import subprocess
import time
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import jaxfw as fw
from benchmarks import measure
from benchmarks.accelerators import workloads

DEVICES = {"cuda": "H100", "tpu": "TPU v5e"}
# Without the last three, the TPU library asks a cloud's metadata server what machine it is on.
WITHOUT_DEVICE = {
    "JAX_PLATFORMS": "cpu",
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
}
_H100 = {
    "clock_rate_ghz": 1.98,
    "core_count": 132,
    "fpus_per_core": 128,
    "device_memory_size": 85 * 10**9,
    "memory_bandwidth": 3_352_320 * 10**6,
    "l2_cache_size": 50 << 20,
    "shared_memory_per_block": 48 << 10,
    "shared_memory_per_block_optin": 227 << 10,
    "shared_memory_per_core": 228 << 10,
    "registers_per_block_limit": 1 << 16,
    "registers_per_core_limit": 1 << 16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


class Compiled(NamedTuple):
    seconds: float  # To trace, lower and compile.
    working_bytes: int  # Beyond the arguments and results.
    argument_bytes: int


def interpreter(platform: str) -> str | None:
    return os.environ.get(f"JAXFW_{platform.upper()}_PYTHON") or None


def compiled(platform: str, program: str, folder: pathlib.Path | None = None) -> Compiled:
    """In a fresh process, with the jaxfw of ``folder`` or else this one.

    ``program`` is an expression in the names of ``workloads``, such as ``"dense(9000, 40)"``.
    """
    code = measure.with_jaxfw_from(
        folder or pathlib.Path(fw.__file__).parents[1],
        "from benchmarks.accelerators import compilers, workloads\n"
        f"compilers.report({platform!r}, workloads.{program}, {folder is not None})",
    )
    own = {k: u for k, u in os.environ.items() if not k.startswith(("JAX_", "XLA_", "JAXFW_SCH"))}
    command = [str(interpreter(platform)), "-c", code]
    done = subprocess.run(command, env=own | WITHOUT_DEVICE, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{program} does not compile for {platform}:\n{done.stderr[-3000:]}")
    return Compiled(*json.loads(done.stdout.splitlines()[-1]))


def report(platform: str, program: workloads.Program, may_be_older: bool) -> None:
    """Compile here. An older jaxfw goes by the default backend, so it is told the target's."""
    function, arguments = program
    mesh = jax.sharding.Mesh(np.array(_devices(platform)[:1]), ("device",))
    there = jax.NamedSharding(mesh, jax.P())
    shapes = jax.tree.map(
        lambda u: jax.ShapeDtypeStruct(u.shape, u.dtype, sharding=there),
        jax.eval_shape(lambda: arguments) if hasattr(arguments[0], "domain") else arguments,
    )
    backend = {"cuda": "gpu", "tpu": "tpu"}[platform] if may_be_older else "cpu"
    began = time.perf_counter()
    with mock.patch("jax.default_backend", lambda: backend):
        lowered = jax.jit(function).lower(*shapes)
    sizes = lowered.compile().memory_analysis()
    seconds = time.perf_counter() - began
    print(json.dumps([seconds, sizes.temp_size_in_bytes, sizes.argument_size_in_bytes]))


def _devices(platform: str) -> Any:
    from jax.experimental import topologies

    os.environ.update(WITHOUT_DEVICE)
    if platform == "tpu":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices
    numbers = " ".join(f"{name}: {value}" for name, value in _H100.items())
    config = (
        'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" '
        "runtime_version { major: 13 } dnn_version_info { major: 9 minor: 20 } "
        f"gpu_device_info {{ cuda_compute_capability {{ major: 9 }} {numbers} }}"
    )
    return topologies.get_topology_desc(
        "h100", "cuda", topology="1x1x1", target_config=config
    ).devices
