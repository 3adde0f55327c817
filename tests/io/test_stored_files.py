"""What a release wrote opens whole for ever. Never write the files in `stored/` again."""

from pathlib import Path

import pytest
from numpy import inf

from jaxipm import LP, read_mps

pytestmark = pytest.mark.filterwarnings("error")

NAMES = {
    "row_names": ["labour hours", "twin", "twin", "", "ENDATA"],
    "column_names": ["café", '*say "hi"\n', "C1", "名 前", "OBJ"],
}


@pytest.mark.parametrize(("file", "names"), [("named-0.1.0.mps", NAMES), ("unnamed-0.1.0.mps", {})])
def test_files_of_the_first_release(file, names, assert_identical):
    written = LP(
        c=[1.5, 0, -0.1, 1e-300, 2],
        A=[[1, 0, 2, 0, 0], [0, 0, 1 / 3, 4, 0], [5, 0, 0, 0, 6], [0, 0, 0, 7, 8], [9, 0, 0, 0, 1]],
        row_lower=[0.1, -inf, 2, -inf, -7],
        row_upper=[0.3, 4, 2, inf, 1],
        lower=[0, -inf, -inf, 3, 0],
        upper=[inf, inf, 5, 3, -1],
        offset=7.25,
        maximize=True,
        **names,
    )
    assert_identical(read_mps(Path(__file__).with_name("stored") / file), written)
