"""Run by test_devices.py on 4 devices, in one process or as one of two. It prints what it found."""

import json
import re
import sys
import warnings

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
PROCESSES = 2 if len(sys.argv) > 1 else 1
jax.config.update("jax_num_cpu_devices", 4 // PROCESSES)
if PROCESSES > 1:
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address)

from jax.experimental import multihost_utils  # noqa: E402
from jax.sharding import NamedSharding, PartitionSpec  # noqa: E402

import jaxfw as fw  # noqa: E402
from jaxfw._core import scheduling  # noqa: E402
from tests._driver import sharded_cases as cases  # noqa: E402

MESH = jax.make_mesh((4,), ("pieces",))
COLLECTIVE = re.compile(r"= (.*) (?:all-gather|all-reduce|all-to-all|collective-permute)\S*\(")


def shard(array):
    sharding = NamedSharding(MESH, PartitionSpec("pieces"))
    return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)


def largest_message(function, *args):
    """The most entries that one collective of the compiled program carries."""
    text = jax.jit(function).lower(*args).compile().as_text()
    shapes = re.findall(r"\[([\d,]*)\]", " ".join(COLLECTIVE.findall(text)))
    return max((int(np.prod([int(n) for n in s.split(",") if n])) for s in shapes), default=0)


def listed(array):
    whole = multihost_utils.process_allgather(array, tiled=True) if PROCESSES > 1 else array
    return np.asarray(whole).tolist()


def described(solver, result):
    own = {"x": listed(result.x), "status": int(result.status)}
    own["pieces"] = result.x.size // result.x.addressable_shards[0].data.size
    if PROCESSES == 1:
        own["message"] = largest_message(
            lambda solver, state: fw.solve(solver, state=state).value, solver, result.state
        )
    return own


found = {}
for name, (build, options) in cases.SOLVERS.items():
    if PROCESSES == 1 or name in cases.ACROSS_PROCESSES:
        solver = build(shard)
        found[name] = described(solver, fw.solve(solver, **options))

radii, many = shard(cases.RADII), jax.vmap(cases.fit)
by_shard = jax.shard_map(
    many, mesh=MESH, in_specs=jax.P("pieces"), out_specs=jax.P("pieces"), check_vma=False
)
found["instances"] = {"x": listed(jax.jit(by_shard)(radii))}
if PROCESSES == 1:
    found["instances"]["message"] = largest_message(by_shard, radii)
    with scheduling.as_on_accelerator():
        result = fw.solve(fleet := cases.fleet(shard), rtol=1e-9)
        found["wide blocks"] = described(fleet, result)
    found["vmap"] = {"x": listed(many(radii))}
    with jax.set_mesh(MESH):
        build, options = cases.SOLVERS["rows"]
        found["explicit"] = {"x": listed(fw.solve(build(shard), **options).x + 0)}
        found["traced"] = {"x": listed(jax.jit(lambda p: fw.solve(p, **options).x)(build(shard)))}
else:  # Only one of them is out of time, and both must stop.
    solver, limit = fw.frank_wolfe(cases.rows(shard)), [0, 1000][jax.process_index()]
    with warnings.catch_warnings(action="ignore"):
        found["late"] = {"status": int(fw.solve(solver, tol=0, time_limit=limit).status)}
print(json.dumps(found))
