import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from femfg import InputError
from femfg.case.formula import MAX_DEPTH, MAX_LENGTH, Formula

X = np.array([-1.5, 0.25, 2.0])


def value(text):
    return Formula(text, ["x"])({"x": X})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -(X**2)),
        ("2^3^2 + 0*x", 512 + 0 * X),
        ("1 + 2*x**2/4", 1 + X**2 / 2),
        ("min(x, 1, 0.5) + max(x, 0)", np.minimum(X, 0.5) + np.maximum(X, 0)),
        ("where(x > 0, log(x), -1)", [-1, np.log(0.25), np.log(2)]),
        ("2*(0 < x < 1)", [0, 2, 0]),
        ("(x < 0) | (x > 1)", [1, 0, 1]),
        ("x > 0 and not x > 1", [0, 1, 0]),
        ("abs(x) * cos(pi)\n + arctan(x)", np.arctan(X) - abs(X)),
    ],
)
def test_formulas_mean_what_they_do_on_paper(text, expected):
    np.testing.assert_allclose(value(text), expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os').system('true')", "cannot hold"),
        ("x.real", "cannot hold"),
        ("[x for x in (1, 2)]", "cannot hold"),
        ("(lambda: 1)()", "cannot hold"),
        ("x < 1 & x > 0", "cannot hold"),
        ("open(x)", "unknown function"),
        ("sinn(x)", "Did you mean sin"),
        ("sin(x, x)", "takes 1"),
        ("t", "unknown name 't'"),
        ("2x", "write every product"),
        ("x # + 1", "no meaning"),
        ("9^9^9^9", "not a finite number"),
        ("x/0", "divides by zero"),
        ("x+" * MAX_LENGTH + "x", "limit"),
        ("-" * (MAX_DEPTH + 1) + "x", "nested"),
        ("-" * 15_000 + "x", "nested"),
        ("(" * 5000 + "x" + ")" * 5000, "nested"),
        ("0<(" * 40 + "x" + ")<1" * 40, "middle"),
    ],
    ids=lambda text: text[:20],
)
def test_anything_else_is_refused_with_its_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        Formula(text, ["x"])


def combine(children):
    def binary(a, op, b):
        return f"({a[0]}) {op} ({b[0]})", {"+": np.add, "-": np.subtract, "*": np.multiply}[op](
            a[1], b[1]
        )

    def unary(name, a):
        return f"{name}({a[0]})", getattr(np, name)(a[1])

    return st.builds(binary, children, st.sampled_from("+-*"), children) | st.builds(
        unary, st.sampled_from(["sin", "tanh", "abs"]), children
    )


@given(st.recursive(st.just(("x", X)) | st.floats(-9, 9).map(lambda c: (repr(c), c)), combine))
def test_random_expressions_agree_with_numpy(pair):
    np.testing.assert_allclose(value(pair[0]), pair[1])


@given(
    st.text() | st.lists(st.sampled_from([*"x1.e+-*/^(),<=&'[ ", "sin", "where", "9"])).map("".join)
)
def test_any_text_gives_numbers_or_an_input_error(text):
    with contextlib.suppress(InputError):
        assert np.asarray(value(text)).dtype == float
