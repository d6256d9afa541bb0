"""Every gradient is the derivative of its objective."""

import pytest

from tests.design.games import CASES, gradient_errors


@pytest.mark.parametrize("name", CASES)
def test_the_gradient_by_each_parameter_is_that_of_differences(name):
    assert max(gradient_errors(CASES[name]())) < 1e-4
