"""The reader and the writer on the public test problems."""

import csv
import gzip

import numpy as np
import pytest

from jaxipm.io import read_mps, write_mps

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def references(folder):
    with open(folder / "reference.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert rows
    return rows


def test_corner_files_give_their_reference_result(data_dir, solve_with_highs):
    for reference in references(data_dir / "mps"):
        path = data_dir / "mps" / reference["name"]
        if reference["status"] == "Refuse":
            with pytest.raises(ValueError, match="a linear program cannot hold"):
                read_mps(path)
            continue
        status, objective = solve_with_highs(read_mps(path))
        assert status == reference["status"], path
        if status == "Optimal":
            assert objective == pytest.approx(float(reference["objective"]), rel=1e-10), path


def test_corner_files_round_trip(data_dir, tmp_path, assert_identical, assert_highs_reads):
    for reference in references(data_dir / "mps"):
        if reference["status"] != "Refuse":
            lp = read_mps(data_dir / "mps" / reference["name"])
            write_mps(lp, tmp_path / "copy.mps")
            assert_identical(read_mps(tmp_path / "copy.mps"), lp)
            assert_highs_reads(tmp_path / "copy.mps", lp)


@pytest.mark.parametrize(
    ("name", "sides"),
    [
        (
            "cuopt_good-mps-fixed-ranges",
            [[1.2, 5.4], [1.5, 4.9], [7.9, 9.5], [3.5, 6.9], [3.9, 3.9], [4.9, 4.9]],
        ),
        ("derived_ranges_negative", [[15, 30], [0, 15], [10, 20], [10, 20]]),
        ("hsmip_ranges", [[15, 30], [0, 15], [10, 20], [10, 20]]),
    ],
)
def test_parsed_row_sides(data_dir, name, sides):
    lp = read_mps(data_dir / "mps" / f"{name}.mps")
    assert np.column_stack([lp.row_lower, lp.row_upper]).tolist() == sides


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("glpk_alloy", (21, 20, 183)),
        ("glpk_plan", (7, 7, 41)),
        ("highs_comment", (3, 2, 6)),
        ("highs_silly-names", (1, 5, 5)),
        ("moi_stacked_data", (4, 3, 4)),
        ("qpsreader_rim_obj", (2, 2, 4)),
    ],
)
def test_parsed_sizes(data_dir, name, size):
    A = read_mps(data_dir / "mps" / f"{name}.mps").A
    assert (*A.shape, A.nnz) == size


def test_corners_that_the_objective_does_not_show(data_dir):
    assert not read_mps(data_dir / "mps/cuopt_good-mps-fixed-two-objectives-objname.mps").c.any()
    lp = read_mps(data_dir / "mps/hsmip_test-negative-upper-bound.mps")
    assert (lp.lower.tolist(), lp.upper.tolist()) == ([0, -np.inf], [np.inf, -2])


@pytest.mark.parametrize("collection", ["netlib", "infeasible", "kennington"])
def test_collections_match_their_sizes_and_highs(
    data_dir, tmp_path, collection, assert_highs_reads, recwarn
):
    for reference in references(data_dir / collection):
        path = data_dir / collection / f"{reference['name']}.mps.gz"
        recwarn.clear()
        lp = read_mps(path)
        size = tuple(int(reference[key]) for key in ("rows", "cols", "nonzeros"))
        assert (*lp.A.shape, lp.A.nnz) == size, path
        plain = tmp_path / path.stem
        plain.write_bytes(gzip.decompress(path.read_bytes()))
        # HiGHS merges all BOUNDS sets.
        several_sets = any("first BOUNDS set" in str(warning.message) for warning in recwarn)
        assert_highs_reads(plain, lp, skip=("lower", "upper") if several_sets else ())
        plain.unlink()
