"""Meshes: four virtual devices in one process, and two real processes.

JAX fixes its devices at start-up, so each scene runs this file as a script and saves what it saw.
"""

import functools
import os
import pickle
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from jaxipm import LP, solve, solve_batch
from tests.tiers import engine_on_numpy

LOOPBACK = "127.0.0.1"
TIMEOUT = 900
COLLECTIVE = r"\b(all-reduce|all-gather|all-to-all|reduce-scatter|collective-[a-z]+)(-start)?\("

# Choosing the cheapest of four items has a closed form, and so has its central path.
SIZE, ITEMS, FEATURES, MU = 24, 4, 3, 0.1
_rng = np.random.default_rng(0)
COSTS = _rng.uniform(1, 2, (SIZE, ITEMS))
INPUTS, WEIGHTS = _rng.normal(size=(SIZE, FEATURES)), _rng.normal(size=(FEATURES, ITEMS))
MANY_COSTS = _rng.uniform(1, 2, (100, ITEMS))
# Neither two nor four devices divide this.
ODD = 13


def choose(costs):
    return LP(costs, np.ones((1, ITEMS)), 1.0, 1.0)


def central_point(costs):
    def excess(dual):
        return (MU / (costs - dual)).sum() - 1

    bracket = costs.min() - 2 * ITEMS * MU, costs.min() - MU / 2
    return MU / (costs - scipy.optimize.brentq(excess, *bracket, xtol=1e-15))


def expected_gradient(size):
    def loss(weights):
        choices = np.array([central_point(costs) for costs in INPUTS[:size] @ weights])
        return (choices * COSTS[:size]).sum(axis=1).mean()

    steps = 1e-5 * np.eye(WEIGHTS.size).reshape(-1, *WEIGHTS.shape)
    slopes = [(loss(WEIGHTS + step) - loss(WEIGHTS - step)) / 2e-5 for step in steps]
    return np.reshape(slopes, WEIGHTS.shape)


def compiled_run(function, *arguments):
    """The result, and the compiled program's text."""
    compiled = jax.jit(function).lower(*arguments).compile()
    return compiled(*arguments), compiled.as_text()


def training_step(mesh):
    """The step of docs/devices.md."""

    @jax.shard_map(mesh=mesh, in_specs=(jax.P(), jax.P("batch"), jax.P("batch")), out_specs=jax.P())
    def loss(weights, features, costs):
        x = jax.vmap(lambda c: solve(choose(c), smoothing=MU).x)(features @ weights)
        return jax.lax.pmean((x * costs).sum(axis=1).mean(), "batch")

    with jax.set_mesh(mesh):
        data = jax.device_put((INPUTS, COSTS), jax.P("batch"))
        gradient, text = compiled_run(jax.grad(loss), WEIGHTS, *data)
    return np.asarray(gradient), text


def four_devices():
    jax.config.update("jax_num_cpu_devices", 4)
    line = jax.make_mesh((4,), ("batch",))
    square = jax.sharding.Mesh(np.reshape(jax.devices(), (2, 2)), ("a", "b"))
    with engine_on_numpy():
        seen = {
            "one": solve_batch(choose(COSTS[:ODD]), chunk_size=2),
            "four": solve_batch(choose(COSTS[:ODD]), chunk_size=2, mesh=square),
            "few": solve_batch(choose(COSTS[:5]), chunk_size=2, mesh=square),
            "related": solve_batch(choose(MANY_COSTS), chunk_size=32, mesh=square, related=True),
        }
    seen["step"] = training_step(line)

    def odd_loss(weights):
        found = solve_batch(choose(INPUTS[:ODD] @ weights), smoothing=MU, mesh=line)
        return (found.x * COSTS[:ODD]).sum(axis=1).mean()

    seen["odd step"] = jax.device_get(compiled_run(jax.grad(odd_loss), WEIGHTS))
    with jax.set_mesh(line):
        seen["odd step's type"] = jax.eval_shape(jax.grad(odd_loss), WEIGHTS).shape
        # The weights shard the cotangent. JAX 0.10.0 cannot batch a `where` without that.
        values = jax.vmap(jax.value_and_grad(lambda c, weight: weight * solve(choose(c)).objective))
        weighted = jax.device_put((COSTS, np.ones(len(COSTS))), jax.P("batch"))
        result, text = compiled_run(values, *weighted)
    seen["vmap"] = jax.device_get(result), text
    seen["vmap shards"] = [shard.data.shape for shard in result[1].addressable_shards]

    @jax.shard_map(mesh=line, in_specs=jax.P(), out_specs=jax.P())
    def talk(total):
        own = jax.lax.axis_index("batch")
        return jax.lax.while_loop(lambda t: t < 9, lambda t: jax.lax.psum(t + own, "batch"), total)

    seen["talkative loop"] = compiled_run(talk, jnp.zeros(()))[1]
    return seen


def one_of_two_processes(port, index):
    from jaxlib import _jax

    # Gloo would listen on whatever the host's name resolves to, and JAX has no setting for that.
    _jax.make_gloo_tcp_collectives = functools.partial(
        _jax.make_gloo_tcp_collectives, hostname=LOOPBACK
    )
    jax.distributed.initialize(
        f"{LOOPBACK}:{port}",
        num_processes=2,
        process_id=int(index),
        coordinator_bind_address=f"{LOOPBACK}:{port}",
        cluster_detection_method="deactivate",
    )
    mesh = jax.make_mesh((2,), ("batch",))
    # Each process's copy is spoilt where only the other should read: in alternate chunks of four.
    costs = COSTS.copy()
    costs.reshape(-1, 2, 4, ITEMS)[:, 1 - int(index)] = np.nan
    seen = {"devices": (jax.local_device_count(), jax.device_count())}
    with engine_on_numpy():
        seen["own rows"] = solve_batch(choose(costs), chunk_size=4, mesh=mesh)
        seen["odd"] = solve_batch(choose(COSTS[:ODD]), chunk_size=4, mesh=mesh)
    jax.distributed.shutdown()
    return seen


def play(folder, *scenes):
    """Run the scenes side by side, each in a process of its own."""
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    environment |= {
        "PYTHONPATH": str(Path(__file__).parents[2]),
        "JAX_PLATFORMS": "cpu",
        "JAX_ENABLE_X64": "1",
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
        "JAX_TRACEBACK_IN_LOCATIONS_LIMIT": "0",
    }
    files = [folder / f"{place}.pickle" for place in range(len(scenes))]
    processes = [
        subprocess.Popen([sys.executable, __file__, file, *map(str, scene)], env=environment)
        for file, scene in zip(files, scenes, strict=True)
    ]
    try:
        assert [process.wait(TIMEOUT) for process in processes] == [0] * len(scenes)
    finally:
        for process in processes:
            process.kill()
    return [pickle.loads(file.read_bytes()) for file in files]


def collectives(text):
    """How many collectives a compiled program has inside its loops, and how many in all."""
    bodies = dict(re.findall(r"^(?:ENTRY )?(%[\w.-]+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))
    pending, inside = set(re.findall(r"(?:body|condition)=(%[\w.-]+)", text)), set()
    assert pending, "the solver has loops"
    while pending:
        inside.add(name := pending.pop())
        pending |= set(re.findall(r"%[\w.-]+", bodies[name])) & bodies.keys() - inside
    in_loops = sum(len(re.findall(COLLECTIVE, bodies[name])) for name in inside)
    return in_loops, len(re.findall(COLLECTIVE, text))


def assert_cheapest_is_chosen(found, costs):
    assert found.success.all()
    np.testing.assert_allclose(found.objective, costs.min(axis=1), rtol=1e-7)
    np.testing.assert_allclose(found.x, np.eye(ITEMS)[costs.argmin(axis=1)], atol=1e-5)


@pytest.fixture(scope="module")
def seen(tmp_path_factory):
    return play(tmp_path_factory.mktemp("four"), ["four_devices"])[0]


def test_four_devices_give_the_answers_of_one(seen):
    assert_cheapest_is_chosen(seen["four"], COSTS[:ODD])
    assert_cheapest_is_chosen(seen["few"], COSTS[:5])
    assert_cheapest_is_chosen(seen["related"], MANY_COSTS)
    assert (seen["related"].iterations == 1).sum() > 50
    jax.tree.map(np.testing.assert_array_equal, seen["four"], seen["one"])


@pytest.mark.parametrize(("step", "size"), [("step", SIZE), ("odd step", ODD)])
def test_a_sharded_training_step_has_the_right_gradient(seen, step, size):
    gradient, text = seen[step]
    np.testing.assert_allclose(gradient, expected_gradient(size), atol=1e-7)
    in_loops, in_all = collectives(text)
    assert in_loops == 0
    assert in_all > 0, "the devices have to add up their gradients"


def test_solve_batch_also_differentiates_under_explicit_sharding(seen):
    assert seen["odd step's type"] == WEIGHTS.shape


def test_vmap_over_an_explicitly_sharded_batch_needs_no_communication(seen):
    (objectives, gradients), text = seen["vmap"]
    np.testing.assert_allclose(objectives, COSTS.min(axis=1), rtol=1e-7)
    np.testing.assert_allclose(gradients, np.eye(ITEMS)[COSTS.argmin(axis=1)], atol=1e-5)
    assert seen["vmap shards"] == [(SIZE // 4, ITEMS)] * 4
    assert collectives(text) == (0, 0)


def test_a_collective_in_a_loop_would_be_noticed(seen):
    assert collectives(seen["talkative loop"]) == (1, 1)


def test_two_processes(tmp_path):
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        port = probe.getsockname()[1]
    for seen in play(tmp_path, *(["one_of_two_processes", port, index] for index in range(2))):
        assert seen["devices"] == (1, 2)
        assert_cheapest_is_chosen(seen["own rows"], COSTS)
        assert_cheapest_is_chosen(seen["odd"], COSTS[:ODD])


if __name__ == "__main__":
    _, output, scene, *scene_arguments = sys.argv
    Path(output).write_bytes(pickle.dumps(globals()[scene](*scene_arguments)))
