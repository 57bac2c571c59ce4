"""Hamilton's equations for  H = ½ Σᵢⱼ pᵢ·pⱼ G(qᵢ − qⱼ),  with test particles x that the flow carries along:

    q̇ = u(q)    ṗ = −∇u(q)ᵀ p    ẋ = u(x)    where u = Σⱼ G(· − qⱼ) pⱼ

A state is one array of shape (2n + m, 3): the rows of p, then of q, then of x.
"""

import numpy as np

from regcli.core.arrays import Array
from regcli.core.kernel import kernel
from regcli.core.threads import share
from regcli.methods.particles.velocity import Sources, Summation


class Rates:
    """`value` is the time derivative of `state`, which has `count` particles; the methods are its linearization."""

    def __init__(self, summation: Summation, count: int, state: Array) -> None:
        self._summation, self._count = summation, count
        self._p, self._points = state[:count], state[count:]
        self._q = self._points[:count]
        self._velocity = summation.velocity(Sources.plain(self._q, self._p))
        self._u = self._velocity(self._points, 1)
        self.value = np.concatenate([-_times_slopes(self._u[:count], self._p, transposed=True), self._u[:, :, 0]])

    def tangent(self, change: Array) -> Array:
        n = self._count
        of_p, of_q = change[:n], change[n : 2 * n]
        extra = self._summation.velocity(Sources(self._q, of_p, -of_q, self._p))(self._points, 1)
        forces = _times_slopes(extra[:n], self._p, transposed=True) + _times_slopes(self._u[:n], of_p, transposed=True)
        return np.concatenate([-forces - self._bend(of_q), extra[:, :, 0] + _times_slopes(self._u, change[n:])])

    def adjoint(self, weights: Array) -> Array:
        n = self._count
        on_p, on_points = weights[:n], weights[n:]
        w = self._summation.velocity(Sources(self._points, on_points, on_p, self._p))(self._q, 1)
        out = np.concatenate(
            [w[:, :, 0] - _times_slopes(self._u[:n], on_p), _times_slopes(self._u, on_points, transposed=True)]
        )
        out[n : 2 * n] += _times_slopes(w, self._p, transposed=True) - self._bend(on_p)
        return out

    def _bend(self, shifts: Array) -> Array:
        """The Hessian of p·u at each particle, times its shift."""
        second = self._velocity(self._q, 2)[:, :, 4:]
        return np.asarray((self._p[:, None] @ second).reshape(-1, 3, 3) @ shifts[:, :, None])[:, :, 0]


def particle_velocities(summation: Summation, positions: Array, momenta: Array) -> Array:
    """K p, for the matrix Kᵢⱼ = G(qᵢ − qⱼ)."""
    return summation.velocity(Sources.plain(positions, momenta))(positions, 0)[:, :, 0]


def hamiltonian(summation: Summation, positions: Array, momenta: Array) -> float:
    return 0.5 * float(np.vdot(momenta, particle_velocities(summation, positions, momenta)))


def _times_slopes(derivatives: Array, vectors: Array, transposed: bool = False) -> Array:
    """∇u·v, or ∇uᵀ·v, for each row."""
    out = np.empty_like(vectors)
    share(_multiply, len(out), derivatives, vectors, transposed, out, size=out.size)
    return out


@kernel
def _multiply(start: int, stop: int, u: Array, vectors: Array, transposed: bool, out: Array) -> None:
    for i in range(start, stop):
        for row in range(3):
            total = 0.0
            for k in range(3):
                total += (u[i, k, 1 + row] if transposed else u[i, row, 1 + k]) * vectors[i, k]
            out[i, row] = total
