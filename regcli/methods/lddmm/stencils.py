"""Upwind differences along one axis, of first order or WENO5 (Jiang and Peng), for advection and conservation.

Kernels see a state as (channels, outer, length, inner) and a move as (outer, length, inner), and own whole lines.
Beyond the border the state continues unchanged.
"""

import numpy as np

from regcli.core.arrays import Array
from regcli.core.kernel import helper, kernel

_ZERO, _HALF, _ONE, _TWO, _THREE, _FOUR = map(np.float32, (0, 0.5, 1, 2, 3, 4))
_SIXTH, _CURVED, _SLOPED = map(np.float32, (1 / 6, 13 / 12, 1 / 4))
_IDEAL = tuple(map(np.float32, (0.1, 0.6, 0.3)))
_EPSILON = np.float32(1e-6)  # states are intensities of about 0 to 1, or lengths in cells

Five = tuple[np.float32, np.float32, np.float32, np.float32, np.float32]
Three = tuple[np.float32, np.float32, np.float32]


@helper
def _stencil(values: Array, i: int, from_left: bool) -> Five:
    """Five of the six values that begin at `i`, the furthest upwind first."""
    a, b, c, d, e, f = values[i], values[i + 1], values[i + 2], values[i + 3], values[i + 4], values[i + 5]
    return (a, b, c, d, e) if from_left else (f, e, d, c, b)


@helper
def _candidates(stencil: Five) -> tuple[Three, Three, Three]:
    """Per three-point stencil: its estimate, and the curvature and slope that measure its roughness."""
    a, b, c, d, e = stencil
    estimates = (
        c + _SIXTH * (np.float32(5) * (c - b) - _TWO * (b - a)),
        c + _SIXTH * (c - b + _TWO * (d - c)),
        c + _SIXTH * (_FOUR * (d - c) - (e - d)),
    )
    curvatures = a - _TWO * b + c, b - _TWO * c + d, c - _TWO * d + e
    return estimates, curvatures, (a - _FOUR * b + _THREE * c, b - d, _THREE * c - _FOUR * d + e)


@helper
def _weights(curvatures: Three, slopes: Three) -> tuple[Three, Three]:
    """The candidates' weights, and 1 / (ε + roughness) of each."""
    p = _ONE / (_EPSILON + _CURVED * curvatures[0] * curvatures[0] + _SLOPED * slopes[0] * slopes[0])
    q = _ONE / (_EPSILON + _CURVED * curvatures[1] * curvatures[1] + _SLOPED * slopes[1] * slopes[1])
    r = _ONE / (_EPSILON + _CURVED * curvatures[2] * curvatures[2] + _SLOPED * slopes[2] * slopes[2])
    a, b, c = _IDEAL[0] * p * p, _IDEAL[1] * q * q, _IDEAL[2] * r * r
    each = _ONE / (a + b + c)
    return (a * each, b * each, c * each), (p, q, r)


@helper
def _weno(stencil: Five) -> np.float32:
    estimates, curvatures, slopes = _candidates(stencil)
    weights, _ = _weights(curvatures, slopes)
    return weights[0] * estimates[0] + weights[1] * estimates[1] + weights[2] * estimates[2]


@helper
def _weno_partials(stencil: Five) -> Five:
    """The derivatives of `_weno`, through the weights too."""
    estimates, curvatures, slopes = _candidates(stencil)
    (u, v, w), smooth = _weights(curvatures, slopes)
    value = u * estimates[0] + v * estimates[1] + w * estimates[2]
    p = _FOUR * u * smooth[0] * (value - estimates[0])
    q = _FOUR * v * smooth[1] * (value - estimates[1])
    r = _FOUR * w * smooth[2] * (value - estimates[2])
    c0, c1, c2 = _CURVED * p * curvatures[0], _CURVED * q * curvatures[1], _CURVED * r * curvatures[2]
    s0, s1, s2 = _SLOPED * p * slopes[0], _SLOPED * q * slopes[1], _SLOPED * r * slopes[2]
    return (
        _SIXTH * _TWO * u + c0 + s0,
        -_SIXTH * (np.float32(7) * u + v) - _TWO * c0 - _FOUR * s0 + c1 + s1,
        _SIXTH * (np.float32(11) * u + np.float32(5) * v + _TWO * w) + c0 - _TWO * c1 + c2 + _THREE * (s0 + s2),
        _SIXTH * (_TWO * v + np.float32(5) * w) + c1 - s1 - _TWO * c2 - _FOUR * s2,
        -_SIXTH * w + c2 + s2,
    )


@helper
def _upwind(values: Array, flow: Array, weno: bool, out: Array) -> None:
    if weno:
        for i in range(len(out)):
            out[i] = _weno(_stencil(values, i, flow[i] > 0))
    else:
        for i in range(len(out)):
            out[i] = _stencil(values, i, flow[i] > 0)[2]


@kernel
def advect_lines(start: int, stop: int, state: Array, move: Array, weno: bool, out: Array) -> None:
    """out −= m · ∂s."""
    n = state.shape[2]
    differences, flow, slope = np.zeros(n + 5, np.float32), np.empty(n, np.float32), np.empty(n, np.float32)
    for line in range(start, stop):
        o, j = divmod(line, state.shape[3])
        for i in range(n):
            flow[i] = move[o, i, j]
        for channel in range(len(state)):
            for i in range(n - 1):
                differences[i + 3] = state[channel, o, i + 1, j] - state[channel, o, i, j]
            _upwind(differences, flow, weno, slope)
            for i in range(n):
                out[channel, o, i, j] -= flow[i] * slope[i]


@kernel
def retreat_lines(
    start: int, stop: int, state: Array, move: Array, weno: bool, adjoint: Array, earlier: Array, of_move: Array
) -> None:
    """Adds the adjoint of `advect_lines`: a difference of fluxes to `earlier`, and −λ · ∂s to `of_move`."""
    n = state.shape[2]
    differences, fluxes = np.zeros(n + 5, np.float32), np.empty(n + 5, np.float32)
    flow, slope, carried = np.empty(n, np.float32), np.empty(n, np.float32), np.empty(n, np.float32)
    partials = np.zeros((5, n), np.float32)
    for i in range(n):
        partials[2, i] = 1
    for line in range(start, stop):
        o, j = divmod(line, state.shape[3])
        for i in range(n):
            flow[i] = move[o, i, j]
        for channel in range(len(state)):
            for i in range(n - 1):
                differences[i + 3] = state[channel, o, i + 1, j] - state[channel, o, i, j]
            _upwind(differences, flow, weno, slope)
            for i in range(n):
                # At rest neither side is upwind, and one alone would miss every edge that must move the other way.
                along = slope[i] if flow[i] != 0 else _HALF * (differences[i + 2] + differences[i + 3])
                of_move[o, i, j] -= adjoint[channel, o, i, j] * along
                carried[i] = adjoint[channel, o, i, j] * flow[i]
            if weno:
                for i in range(n):
                    each = _weno_partials(_stencil(differences, i, flow[i] > 0))
                    partials[0, i], partials[1, i], partials[2, i], partials[3, i], partials[4, i] = each
            for i in range(n + 5):
                fluxes[i] = 0
            for tap in range(5):
                from_left, from_right = fluxes[tap:], fluxes[5 - tap :]
                for i in range(n):
                    from_left[i] += carried[i] * partials[tap, i] if flow[i] > 0 else _ZERO
                for i in range(n):
                    from_right[i] += _ZERO if flow[i] > 0 else carried[i] * partials[tap, i]
            fluxes[2] = fluxes[n + 2] = 0
            for i in range(n):
                earlier[channel, o, i, j] += fluxes[i + 3] - fluxes[i + 2]


@kernel
def conserve_lines(start: int, stop: int, state: Array, move: Array, weno: bool, out: Array) -> None:
    """out −= ∂(m · s), from the fluxes through the faces between cells."""
    n = state.shape[2]
    values, flow, face = np.empty(n + 6, np.float32), np.empty(n + 1, np.float32), np.empty(n + 1, np.float32)
    for line in range(start, stop):
        o, j = divmod(line, state.shape[3])
        for i in range(n + 1):
            flow[i] = _HALF * (move[o, max(i - 1, 0), j] + move[o, min(i, n - 1), j])
        for channel in range(len(state)):
            for i in range(n + 6):
                values[i] = state[channel, o, min(max(i - 3, 0), n - 1), j]
            _upwind(values, flow, weno, face)
            for i in range(n):
                out[channel, o, i, j] -= flow[i + 1] * face[i + 1] - flow[i] * face[i]
