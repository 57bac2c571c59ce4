"""Transport on a fixed grid under a CFL limit: upwind with Euler steps, or WENO5 with TVD Runge-Kutta 3."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from regcli.core.arrays import Array
from regcli.core.threads import share
from regcli.core.vectors import add_scaled
from regcli.methods.lddmm.stencils import advect_lines, conserve_lines, retreat_lines

# Each stage is this share of the substep's first state, and the rest an Euler step from the stage before.
_EULER, _RUNGE_KUTTA = (0.0,), (0.0, 3 / 4, 1 / 3)


def cells_crossed(move: Array) -> float:
    """The Courant number of a move that is made in one step."""
    return float(sum((np.abs(move[axis]) for axis in _long_axes(move)), np.zeros(1, np.float32)).max())


class Eulerian:
    """Takes enough substeps for a move of `cells`, so that their number rarely jumps in the course of a search."""

    def __init__(self, of_map: bool, weno: bool, cfl: float, cells: float = 0.0) -> None:
        self._of_map, self._weno, self._cfl, self._cells = of_map, weno, cfl, cells
        self._kept = _RUNGE_KUTTA if weno else _EULER

    def substeps(self, move: Array) -> int:
        return max(math.ceil(max(self._cells, cells_crossed(move)) / self._cfl), 1)

    def advance(self, state: Array, move: Array) -> Array:
        return self._last_stage(advect_lines, state, move)

    def conserve(self, density: Array, move: Array) -> Array:
        """One time step of  q_t + div(q v) = 0."""
        return self._last_stage(conserve_lines, density, move)

    def retreat(self, state: Array, move: Array, adjoint: Array) -> tuple[Array, Array]:
        # The stages are computed again, since keeping those of every time step would take gigabytes.
        count = self.substeps(move)
        part, of_part = move / np.float32(count), np.zeros_like(move)
        inputs = [state, *self._stages(advect_lines, state, move)][:-1]
        for _ in range(count):
            of_first = np.zeros_like(state)
            for kept in reversed(self._kept):
                if kept:
                    part_kept = adjoint * np.float32(kept)
                    of_first += part_kept
                    adjoint = adjoint - part_kept
                adjoint = self._undo_euler(inputs.pop(), part, adjoint, of_part)
            adjoint += of_first
        return adjoint, of_part / np.float32(count)

    def _last_stage(self, lines: Callable[..., None], state: Array, move: Array) -> Array:
        for stage in self._stages(lines, state, move):
            state = stage
        return state

    def _stages(self, lines: Callable[..., None], state: Array, move: Array) -> Iterator[Array]:
        count = self.substeps(move)
        part = move / np.float32(count)
        for _ in range(count):
            first = state
            for kept in self._kept:
                out = add_scaled(state, -1, part) if self._of_map else state.copy()
                for axis in _long_axes(move):
                    self._along(lines, axis, state, part[axis], out)
                # As a difference, because the two shares would not add up to 1 in float32.
                state = add_scaled(out, kept, first - out, out=out) if kept else out
                yield state

    def _undo_euler(self, state: Array, part: Array, adjoint: Array, of_part: Array) -> Array:
        earlier = adjoint.copy()
        for axis in _long_axes(part):
            self._along(retreat_lines, axis, state, part[axis], adjoint, earlier, of_part[axis])
        if self._of_map:
            of_part -= adjoint
        return earlier

    def _along(self, lines: Callable[..., None], axis: int, state: Array, move: Array, *others: Array) -> None:
        shape = math.prod(move.shape[:axis]), move.shape[axis], math.prod(move.shape[axis + 1 :])
        state, move, *rest = (array.reshape(array.shape[:-3] + shape) for array in (state, move, *others))
        share(lines, shape[0] * shape[2], state, move, self._weno, *rest, size=2 * state.size)


def _long_axes(move: Array) -> list[int]:
    return [axis for axis in range(3) if move.shape[axis + 1] > 1]
