"""Small functions that between them use every rule, with arguments at the edges.

There are no subnormal numbers, which XLA flushes to zero.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


class Case(NamedTuple):
    name: str
    function: Any
    arguments: tuple
    exact: bool = True  # to the bit, with the sign of a zero
    entrywise: bool = False


def case(name, function, *arguments, exact=True):
    return Case(name, function, arguments, exact)


def whole(*shape, dtype=np.float64):
    """Positive whole numbers, whose sums and products are exact in any order."""
    return np.random.default_rng(shape).integers(1, 9, shape).astype(dtype)


def floats(dtype=np.float64):
    sizes = [0, 0.5, 1, 1.5, 2.5, 0.3, 7, 3e9, 1e19, 1e30, np.inf]
    return np.array([*sizes, *np.negative(np.array(sizes)), np.nan], dtype)


def integers(dtype=np.int32):
    limits = np.iinfo(dtype)
    return np.array([0, 1, 2, 7, 31, 32, 70, -1, -7, limits.min // 2, limits.max]).astype(dtype)


def pairs(values):
    return np.repeat(values, len(values)), np.tile(values, len(values))


def _entrywise(name, function, *arguments, exact=True):
    return Case(f"{name}-{arguments[0].dtype}", function, arguments, exact, entrywise=True)


def _all(*names):
    return lambda *arguments: [getattr(lax, name)(*arguments) for name in names]


def _convert_in_place(x):
    """As `jax.numpy` converts the values that a kernel closes over."""
    placed = {"weak_type": False, "sharding": jax.typeof(x).sharding}
    return [lax.convert_element_type_p.bind(x, new_dtype=np.dtype(np.int32), **placed)]


def elementwise():
    for x in floats(), floats(np.float32):
        exact = _all("neg", "abs", "sign", "floor", "ceil", "is_finite", "square", "stop_gradient")
        yield _entrywise("unary", exact, x)
        yield _entrywise("binary", _all("add", "sub", "mul", "div", "rem"), *pairs(x))
        yield _entrywise("order", _all("max", "min", "eq", "ne", "lt", "le", "gt", "ge"), *pairs(x))
        yield _entrywise("pow", _all("pow", "atan2"), *pairs(x), exact=False)
        yield _entrywise("placed", _convert_in_place, x)
        yield _entrywise("convert", lambda x: [x.astype(t) for t in "?bilILfd"], x)
    x = floats()
    yield _entrywise("roots", _all("sqrt", "rsqrt", "cbrt", "logistic"), x, exact=False)
    yield _entrywise("logs", _all("exp", "exp2", "expm1", "log", "log1p"), x, exact=False)
    yield _entrywise("log2", jnp.log2, x, exact=False)
    yield _entrywise("circle", _all("sin", "cos", "tan", "asin", "acos", "atan"), x, exact=False)
    hyperbolic = _all("sinh", "cosh", "tanh", "asinh", "acosh", "atanh")
    yield _entrywise("hyperbola", hyperbolic, x, exact=False)
    yield _entrywise("nextafter", lax.nextafter, *pairs(x[x != 0]))
    yield _entrywise("round", lambda x: [lax.round(x, way) for way in lax.RoundingMethod], x)
    yield _entrywise("powers", lambda x: [x**k for k in (-3, -1, 0, 1, 2, 5)], x, exact=False)
    yield _entrywise("root", lax.pow, x, np.full_like(x, 0.5), exact=False)
    yield _entrywise("whole-power", lax.pow, x, np.arange(len(x)) - 4, exact=False)
    yield _entrywise("clamp", lambda x, y: (lax.clamp(x, y, 1.5), lax.clamp(-1.0, x, y)), *pairs(x))
    yield _entrywise("bitcast", lambda x: lax.bitcast_convert_type(x, np.int64), x)
    yield _entrywise("add_any", jax.grad(lambda x: (x * x).sum()), x)
    yield case("copy", jnp.copy, x)
    ties = np.append(1 + np.arange(9) / 2**12, [65504, 65519, 65520, 6.1e-5, 6.11e-5, -1e-9])
    formats = (5, 10), (8, 7), (11, 30), (4, 52), (8, 0), (11, 52)
    for x in np.append(floats(), ties), np.append(floats(), ties).astype(np.float32):
        yield _entrywise("narrow", lambda x: [lax.reduce_precision(x, *f) for f in formats], x)
    for k in np.append(integers(), np.int32(-(2**31))), integers(np.uint8), integers(np.int64):
        yield _entrywise("integer", _all("add", "sub", "mul", "div", "rem", "max"), *pairs(k))
        shifts = _all("shift_left", "shift_right_logical", "shift_right_arithmetic")
        yield _entrywise("shift", shifts, *pairs(k))
        yield _entrywise("sign", lambda k: (-k, ~k, lax.sign(k), k**3), k)
        yield _entrywise("cast", lambda k: [k.astype(t) for t in ("?", "i1", "u4", "f4")], k)
    for k in integers(), np.array([True, False]):
        yield _entrywise("bits", _all("bitwise_and", "bitwise_or", "bitwise_xor", "min"), *pairs(k))
    which, x = np.array([0, 2, 1, 1], np.int32), whole(4)
    yield _entrywise("select", lambda k, x: lax.select_n(k, x, -x, 2 * x), which, x)
    yield _entrywise("where", lambda k, x: jnp.where(k > 0, x, np.nan), which, x)
    yield case("broadcasts", lambda x, y: (x * y, x + y[:1]), whole(3, 1, 2, 1), whole(3, 4, 1, 1))
    yield case("filled", lambda x: jnp.full((2, 3), x) * 2 + jnp.ones((1, 3)), np.float64(3))
    yield case("empty", lambda x, y: (x + y, jnp.exp(x).astype(int)), whole(0, 3), whole(0, 3))


def shapes():
    def moves(x):
        first, *_ = x.shape
        return [
            x.reshape(-1),
            x.transpose(2, 0, 1),
            lax.reshape(x, (x.size,), (1, 2, 0)),
            jnp.squeeze(x),
            lax.broadcast_in_dim(x[:1], (3 * bool(first), 2, *x.shape[1:]), (0, 2, 3)),
            jnp.tile(x, (2, 1, 3)),
            lax.rev(x, (0, 2)),
            lax.slice(x, (0, 0, 0), x.shape, (2, 1, 3)),
            x[1:, :, -1],
            [jnp.concatenate([x, 2 * x, x], axis) for axis in range(3)],
            jnp.concatenate([x, x[:1], 2 * x])[first : first + 1],
            jnp.stack([x, -x], 1),
            jnp.unstack(x, axis=2),
            jnp.split(x, [1, 1], axis=2),
            lax.pad(x, np.nan, [(1, 2, 1), (0, 0, 0), (-1, 2, 2)]),
            lax.pad(x, 7.0, [(2, -1, 0), (0, 1, 3), (0, -1, 0)]),
            lax.broadcasted_iota(np.int32, x.shape, 2),
        ]

    for shape in (3, 2, 4), (3, 1, 2), (1, 1, 1), (0, 2, 3):
        yield case(f"moves-{shape}", moves, whole(*shape))
    yield case("empty", lambda x: lax.empty((3,), x.dtype).at[:].set(x), whole(3))


def indexing():
    x, far = whole(5, 3, 2), np.array([0, 4, -1, -6, 5, 2**31 - 1, -(2**31), 2, 2], np.int32)
    near = np.array([1, 0, 2, 2, 7, -9, 1, 0, 1], np.int32)

    def reads(mode, x, i, j):
        def get(at):
            return at.get(mode=mode, wrap_negative_indices=False)

        window = lax.GatherDimensionNumbers((0, 2), (1,), (0, 1))
        return [
            [get(x.at[k]) for k in (i, i[1], i[:0], i.reshape(3, 3), (i, j), (slice(None), j))],
            get(x.at[i, :, j]),
            get(x[:1].at[i]),
            get(x[:, 0, 0].astype(int).at[i]),
            get(x.at[far]),
            jnp.take_along_axis(x[:3, :, 0], j.reshape(3, 3), 1, mode=mode),
            lax.gather(x, jnp.stack([i, j], 1), window, (2, 1, 2), mode=mode),
        ]

    def writes(mode, x, i, j):
        options = {"mode": mode, "wrap_negative_indices": False}
        rows, window = whole(9, 3, 2), lax.ScatterDimensionNumbers((1, 2), (2,), (0,))
        return [
            [getattr(x.at[i], way)(rows, **options) for way in ("add", "subtract", "mul", "max")],
            x.at[i, j].min(jnp.array([np.nan, 2]), **options),
            x.at[i[1:4]].set(rows[:3], **options),
            x.at[:, j[4]].set(0, **options),
            x.at[i[:0]].set(0, **options),
            x.at[far].add(1, **options),
            x.T.at[:, j].add(1, **options),
            x[:1, 0, 0].at[i].add(1, **options),
            jax.vmap(lambda row, k: row.at[k].add(1, **options))(x[:3], j.reshape(3, 3)),
            lax.scatter_add(x, i[:, None], rows[:, :2], window, mode=mode),
        ]

    for mode in "clip", "fill", "promise_in_bounds":
        yield case(f"gather-{mode}", partial(reads, mode), x, far, near)
        yield case(f"scatter-{mode}", partial(writes, mode), x, far, near)

    def windows(x, k):
        options = {"allow_negative_indices": False}
        return [
            [
                lax.dynamic_slice(x, (k, k, k), n, **options)
                for n in ((2, 3, 1), (1, 1, 1), x.shape)
            ],
            [lax.dynamic_update_slice(x, -u, (k, k, k), **options) for u in (x[:2, :1], x, x[:0])],
        ]

    yield case("windows", lambda x, i: lax.map(partial(windows, x), i), x, far)


def reductions():
    def folds(x):
        return [
            [f(x, axis) for f in (jnp.sum, jnp.prod, jnp.max, jnp.min) for axis in (1, (0, 2))],
            [f(x > 3, 0) for f in (jnp.any, jnp.all)],
            [f(x, 2) for f in (jnp.argmax, jnp.argmin, lax.cumsum, lax.cumprod)],
            [f(x, 0, reverse=True) for f in (lax.cummax, lax.cummin)],
            lax.sort((x, -x), 0),
        ]

    spoilt = whole(3, 2, 4)
    spoilt[0, 0, 1:3], spoilt[1, 1, :2] = np.nan, (np.inf, -np.inf)
    for x in spoilt, whole(2, 1, 1), whole(2, 2, 3, dtype=np.int32):
        yield case(f"folds-{x.shape}", folds, x)
    yield case("xor", lambda k: lax.reduce_xor(k, (0,)), integers())
    yield case("sum-wraps", lambda k: lax.reduce_sum(k, (0,)), np.full(3, 100, np.int8))
    yield case("of-nothing", lambda x: (x.sum(0), x.prod(0), (x > 0).all(), x.T @ x), whole(0, 3))
    yield case("sort", lambda x: lax.sort((x, jnp.arange(len(x))), num_keys=2), floats())

    def together(x):
        return lax.reduce((x, x), (0.0, 0.0), lambda a, b: (a[0] + b[0], lax.max(a[1], b[1])), (0,))

    for x in spoilt, whole(0, 2), whole(1, 1), -whole(4):
        yield case(f"reduce-{x.shape}", together, x)
    yield case("largest-of-zeros", lambda x: together(x)[1], -np.zeros(3))

    for b, m, k, n in (2, 3, 4, 5), (1, 3, 4, 1), (1, 1, 4, 1), (1, 3, 1, 2), (3, 1, 2, 1):
        product = partial(jnp.einsum, "kbm,nkb->bmn")
        yield case(f"dot-{b, m, k, n}", product, whole(k, b, m), whole(n, k, b))
    yield case("dot-nan", jnp.dot, spoilt[:, 0], np.zeros(4), exact=False)
    wide = partial(jnp.dot, preferred_element_type=np.int32)
    yield case("dot-widens", wide, np.full(3, 100, np.int8), np.full(3, 100, np.int8))

    good = whole(3, 3) @ whole(3, 3).T + np.eye(3)
    for name, a in {
        "one": good.astype(np.float32),
        "failed": np.stack([good, -good, good * np.nan, 0 * good]),
        "scalar": np.full((1, 1, 1), 4.0),
        "empty": whole(2, 0, 0),
    }.items():
        yield case(f"cholesky-{name}", jnp.linalg.cholesky, a, exact=False)

    def solves(a, b):
        solve = lax.linalg.triangular_solve
        return [
            solve(a, b, left_side=True, lower=True),
            solve(a.mT, b, left_side=True, transpose_a=True, unit_diagonal=True),
            solve(a, b.mT, lower=True, transpose_a=True),
        ]

    for batch, size, count in ((), 3, 1), ((2, 2), 3, 2), ((1,), 1, 1):
        a, b = whole(*batch, size, size), whole(*batch, size, count)
        yield case(f"triangular-{b.shape}", solves, a, b, exact=False)


def control():
    x, three = whole(4), np.int32(3)
    twice = jax.custom_vjp(lambda x: 2 * x)
    twice.defvjp(lambda x: (2 * x, None), lambda _, g: (2 * g,))
    calls = jax.jit(jnp.negative), jax.checkpoint(jnp.abs), jax.nn.relu, twice
    yield case("calls", lambda x: [f(lax.optimization_barrier(x)) for f in calls], x)
    yield case("platform", lambda x: lax.platform_dependent(x, tpu=jnp.sin, cpu=jnp.negative), x)
    branches = jnp.negative, lambda x: x, lambda x: x.at[0].set(0)
    yield case(
        "switch", lambda x, i: lax.map(lambda k: lax.switch(k, branches, x), i), x, integers()
    )
    yield case("known-branch", lambda x: lax.switch(jnp.int32(1) + 1, branches, x), x)

    def scans(x):
        def step(carry, row):
            return (carry[1] + row.sum(), carry[0], carry[2]), (carry[0] * row, row[:0], x.sum())

        return [lax.scan(step, (1.0, 2.0, x[:0]), x, reverse=way) for way in (False, True)]

    for shape in (4, 2), (3, 1), (1, 2), (0, 2):
        yield case(f"scan-{shape}", scans, whole(*shape))

    # Each of these goes wrong if an array is overwritten while something still reads it.
    def bump(x, k):
        return x.at[k].add(1)

    loops = {
        "argument": lambda x, n: lax.fori_loop(0, n, lambda k, y: bump(y, k), x),
        "read-after": lambda x, n: (lax.fori_loop(0, n, lambda k, y: bump(y, k), z := 2 * x), z),
        "read-within": lambda x, n: lax.fori_loop(
            0, n, lambda k, y: y.at[k + 1].add((2 * x)[k]), 2 * x
        ),
        "view": lambda x, n: ((z := 2 * x)[1:], bump(z, n)),
        "chosen": lambda x, n: (jnp.where(n >= 0, z := 2 * x, x), bump(z, n)),
        "branch": lambda x, n: (lax.cond(n >= 0, lambda z: z, jnp.sin, z := 2 * x), bump(z, n)),
        "twins": lambda x, n: lax.fori_loop(
            0, n, lambda k, y: (bump(y[0], k), bump(y[1], 0)), (2 * x, 2 * x)
        ),
        "same-result": lambda x, n: lax.fori_loop(
            0, n, lambda k, y: (bump(y[0], k).at[0].add(y[1][k]),) * 2, (x, -x)
        ),
        "previous": lambda x, n: lax.fori_loop(0, n, lambda k, y: (bump(y[0], k), y[0]), (x, -x)),
        "borrowed": lambda x, n: lax.fori_loop(0, n, lambda k, y: 2 * bump(y, k), x),
        "hoisted": lambda x, n: lax.fori_loop(0, n, lambda k, y: y + bump(2 * x, k), x),
        "handed-on": lambda x, n: (
            lax.fori_loop(0, n, lambda k, y: y * 2, z := 3 * x),
            bump(z, n),
        ),
        "in-the-test": lambda x, n: lax.while_loop(
            lambda y: bump(y, n)[n] < 9, lambda y: bump(2 * x, n).at[n].set(y[n] + 1), x
        ),
        "each-its-own-trips": lambda x, n: jax.vmap(
            lambda start: lax.while_loop(lambda y: y[n] < 9, lambda y: bump(y, n), x + start)
        )(x),
        "a-batch-of-one": lambda x, n: jax.vmap(
            lambda start: lax.while_loop(lambda y: y[n] < 9, lambda y: bump(y, n), start)
        )(x[None]),
        "nested": lambda x, n: lax.fori_loop(
            0, n, lambda k, y: lax.fori_loop(0, k, lambda j, z: z.at[j].add(y[0]), y), x
        ),
    }
    for name, loop in loops.items():
        # The long vector is one that is freed after its last use.
        yield case(name, lambda x, y, n, f=loop: (f(x, n), f(y, 0 * n)), whole(5000), x, three)


GROUPS = {
    group.__name__: list(group()) for group in (elementwise, shapes, indexing, reductions, control)
}
