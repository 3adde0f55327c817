"""What is written reads back exactly, here and in HiGHS."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

from jaxipm import LP
from jaxipm.io import read_mps, write_mps

inf = np.inf
pytestmark = pytest.mark.filterwarnings("error")

AWKWARD_NAMES = [
    *("", " ", "a b", "a\tb", "a\nENDATA", "twin", "twin", "R0", "C0", "R1", "R1_", "x" * 300),
    *("*a", "$a", "a$", "'MARKER'", "a'b", '"', "\\", "é", "名前", "\ud800", "\0", "\xa0", "1e5"),
    *("OBJ", "RHS", "RNG", "BND", "rows", "NAME", "OBJSENSE", "ENDATA", "QSECTION", "MAX", "min"),
    *("N", "UP", "MARKER", "LAZYCONS", "USERCUTS", "DELAYEDROWS", "MODELCUTS", "PWLNAM", "PWLCON"),
]


def small_lp(**changes):
    return LP(**{"c": [1, 2], "A": [[1, 3]], "row_lower": 0, "row_upper": 1, **changes})


@pytest.fixture
def round_trip(tmp_path, assert_identical, assert_highs_reads):
    def check(lp):
        write_mps(lp, tmp_path / "out.mps")
        assert_identical(read_mps(tmp_path / "out.mps"), lp)
        assert_highs_reads(tmp_path / "out.mps", lp)

    return check


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    "matrix", [np.asarray, jnp.asarray, scipy.sparse.csc_matrix, BCOO.fromdense]
)
def test_random_problems(round_trip, matrix, dtype):
    rng = np.random.default_rng(0)
    m, n = 60, 50

    def numbers(*shape):
        values = rng.standard_normal(shape) * 10.0 ** rng.integers(-3, 6, shape)
        return (values * (rng.random(shape) < 0.7)).astype(dtype)  # Zeros of both signs.

    def opened(lower, upper):
        lower[rng.random(lower.size) < 0.3] = -inf
        upper[rng.random(upper.size) < 0.3] = inf
        return lower, upper

    A = numbers(m, n)
    A[:, :5] = A[:5] = 0
    sides = opened(*np.sort(numbers(2, m) + 0, axis=0))
    round_trip(LP(numbers(n), matrix(A), *sides, *opened(*numbers(2, n)), dtype(0.1), True))


def test_ranged_rows_where_binary_addition_misses(round_trip):
    rng = np.random.default_rng(1)
    scales = 10.0 ** rng.integers(-300, 19, (2, 2000))
    sides = np.hstack([rng.standard_normal((2, 4000)), rng.standard_normal((2, 2000)) * scales])
    extremes = [[-1, 1, 5e-324, -0.0, -1], [1 + 2**-52, 1 + 2**-52, 1e19, 1, -0.0]]
    lower, upper = np.hstack([np.sort(sides, axis=0), extremes])
    width = upper - lower
    assert ((lower + width != upper) & (upper - width != lower)).any()
    round_trip(LP([1], np.ones((lower.size, 1)), lower, upper))


@pytest.mark.parametrize(
    "changes",
    [
        {"row_lower": -inf, "row_upper": inf},
        {"row_lower": 2, "row_upper": 2},
        {"lower": [0, 3], "upper": [-1, 2]},
        {"lower": [-0.0, 4], "upper": [0.0, 4], "offset": -0.0},
        {"A": np.zeros((0, 2))},
        {"A": np.zeros((1, 0)), "c": []},
        {"A": np.zeros((0, 0)), "c": []},
        {"A": scipy.sparse.coo_array(([0.1, 0.2, 0.0], ([0, 0, 0], [0, 0, 1])))},
        {"row_names": ["only rows"]},
    ],
)
def test_corners(round_trip, changes):
    round_trip(small_lp(**changes))


def test_bounds_at_the_wrong_infinity(tmp_path, assert_identical):
    lp = small_lp(row_lower=inf, row_upper=inf, lower=[inf, 0], upper=[1, -inf])
    write_mps(lp, tmp_path / "out.mps")
    assert_identical(read_mps(tmp_path / "out.mps"), lp)


def test_awkward_names(round_trip):
    size, names = len(AWKWARD_NAMES), AWKWARD_NAMES
    round_trip(LP(1, np.eye(size), 1, 2, -inf, 5, row_names=names, column_names=names))


@pytest.mark.parametrize(
    ("name", "start"), [("a.mps", b"* jaxipm"), ("a.mps.gz", b"\x1f\x8b"), ("a.BZ2", b"BZh")]
)
def test_suffix_chooses_compression(tmp_path, assert_identical, name, start):
    write_mps(small_lp(), str(tmp_path / name))
    assert (tmp_path / name).read_bytes().startswith(start)
    assert_identical(read_mps(tmp_path / name), small_lp())


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"c": [np.nan, 1]}, r"lp\.c contains nan"),
        ({"A": [[inf, 1]]}, r"lp\.A contains inf"),
        ({"offset": inf}, r"lp\.offset"),
        ({"upper": 1e20}, r"lp\.upper contains 1e\+20"),
        ({"row_lower": 2}, "above row_upper"),
        ({"row_lower": -9e19, "row_upper": 9e19}, "apart"),
        ({"c": np.ones((3, 2))}, "batch"),
        ({"A": np.ones((3, 1, 2))}, "batch"),
        ({"column_names": ["x", "y" * 2**20]}, "too long"),
    ],
)
def test_what_mps_cannot_hold_leaves_the_old_file(tmp_path, changes, cause):
    path = tmp_path / "out.mps.gz"
    path.write_text("old")
    with pytest.raises(ValueError, match=cause):
        write_mps(small_lp(**changes), path)
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])


def test_links_and_permissions_survive(tmp_path):
    target, link = tmp_path / "target.mps", tmp_path / "link.mps"
    target.touch(mode=0o600)
    link.symlink_to(target)
    write_mps(small_lp(), link)
    assert link.is_symlink()
    assert (target.stat().st_mode & 0o777, read_mps(target).c.tolist()) == (0o600, [1, 2])


def test_wrong_arguments(tmp_path):
    with pytest.raises(TypeError, match="lp must be an LP"):
        write_mps(tmp_path / "out.mps", small_lp())
    with pytest.raises(TypeError, match="traced"):
        jax.jit(lambda lp: write_mps(lp, tmp_path / "out.mps"))(small_lp())
    with pytest.raises(FileNotFoundError, match=r"out\.mps"):
        write_mps(small_lp(), tmp_path / "absent" / "out.mps")
    assert not list(tmp_path.iterdir())
