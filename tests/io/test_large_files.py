"""Work and memory follow the model. Work is counted in Python calls, which no load can change."""

import cProfile
import gzip

import numpy as np
import pytest

# Several of the blocks in which files are read.
MANY = 2**18


def calls(function, *arguments):
    with cProfile.Profile() as profile:
        function(*arguments)
    return sum(entry.callcount for entry in profile.getstats())


@pytest.mark.parametrize(
    ("place", "filler"), [("RHS", "\n"), ("RHS", " \t\r\n"), ("RHS", "* note\n"), ("<end>", "a\n")]
)
def test_idle_mps_lines_take_no_call_each(read, sample, assert_identical, place, filler):
    padded = f"{sample}<end>".replace(place, filler * MANY + place)
    assert calls(read, padded) < MANY / 20
    assert_identical(read(padded), read(sample))


@pytest.mark.parametrize("filler", ["\n", " \t\r\n", "\\ note\n", "\\ a long comment"])
def test_idle_lp_lines_take_no_call_each(read_as_lp, lp_sample, assert_identical, filler):
    padded = lp_sample.replace("Bounds", f"{filler * MANY}\nBounds")
    assert calls(read_as_lp, padded) < MANY / 20
    assert_identical(read_as_lp(padded), read_as_lp(lp_sample))


def test_skipped_lines_are_counted(read, read_as_lp, sample, lp_sample):
    with pytest.raises(ValueError, match=f"line {12 + 2 * MANY}: "):
        read("*\n\n" * MANY + sample.replace("2.5", "?"))
    with pytest.raises(ValueError, match=f"line {6 + 2 * MANY}: "):
        read_as_lp("\\\n\n" * MANY + lp_sample.replace("2.5", "^"))
    with pytest.raises(ValueError, match=f"line {MANY}: .*empty"):
        read(gzip.compress(b"\n" * MANY))


def many_rows(count):
    return "ROWS\n" + "".join(f" L é{row}\n" for row in range(count))


@pytest.mark.parametrize(("tail", "missing"), [("", "ENDATA"), ("ENDATA\n", "COLUMNS")])
def test_rows_that_lead_to_no_model_are_not_kept(read, tail, missing, request):
    content = (many_rows(MANY) + tail).encode()
    peak_memory = request.getfixturevalue("peak_memory")
    with pytest.raises(ValueError, match=f"without {missing}"):
        read(content)
    assert peak_memory() < 2**23  # Keeping them all takes four times this.


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_looking_for_the_end_loses_no_line(read, encoding):
    text = many_rows(20_000) + " columns\n x é19999 2\nendata"
    lp = read(gzip.compress(text.replace("\n", "\r\n").encode(encoding), 1))
    assert lp.row_names == tuple(f"é{row}" for row in range(20_000))
    assert lp.A[19_999, 0] == 2


@pytest.mark.parametrize("space", [" ", ""])
def test_an_expression_may_be_longer_than_any_mps_line(read_as_lp, space):
    names = [f"{'x' * 200}[{column}-1]" for column in range(12_000)]
    lp = read_as_lp("min\n" + "".join(f"{space}-1e-3{space}{name}" for name in names) + "\nend")
    assert lp.column_names == tuple(names)
    np.testing.assert_array_equal(lp.c, -1e-3)
