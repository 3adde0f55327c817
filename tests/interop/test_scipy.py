"""What `linprog` says about SciPy's other arguments. SciPy's own cases run as a benchmark."""

import pytest

import jaxipm


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("options", "max_iter"),
        ("callback", "history"),
        ("x0", "warm_start"),
        ("integrality", "no integer"),
    ],
)
def test_other_arguments_are_refused_with_advice(name, advice):
    with pytest.raises(TypeError, match=f"{name}: .*{advice}"):
        jaxipm.linprog([1], **{name: [1]})
