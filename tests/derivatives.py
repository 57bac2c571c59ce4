"""Checks that every derivative and adjoint must pass."""

import numpy as np
import pytest


def assert_taylor(function, x, direction, steps=(1, 0.5, 0.25, 0.125)):
    """`function` returns (value, gradient). With the right gradient, the remainder falls with the step squared.

    Scale `direction` so that the steps stay above float32 noise and within the function's smooth range.
    """
    value, gradient = function(x)
    slope = np.vdot(gradient.astype(float), direction)
    values = np.array([[function((x + s * h * direction).astype(x.dtype))[0] for h in steps] for s in (1, -1)])
    remainders = np.abs(values - value - slope * np.outer((1, -1), steps)).sum(axis=0)
    order = np.polyfit(np.log(steps), np.log(remainders + 1e-300), 1)[0]
    assert order > 1.7 or remainders.max() < 1e-4 * abs(slope), f"order {order:.2f}, remainders {remainders}"
    # A large second-order term can hide a wrong slope, and central differences cancel it.
    assert (values[0, -1] - values[1, -1]) / (2 * steps[-1]) == pytest.approx(slope, rel=0.02)


def assert_adjoint(forward, backward, x, y):
    assert np.vdot(forward(x).astype(float), y) == pytest.approx(np.vdot(x, backward(y).astype(float)), rel=1e-4)
