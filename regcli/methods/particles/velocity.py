"""What the two ways of summing over particles share. Points and vectors are float64 of shape (n, 3)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from regcli.core.arrays import Array

# Per order, how many derivatives there are: the value, then ∂₀ ∂₁ ∂₂, then ∂₀∂₀ ∂₀∂₁ ... ∂₂∂₂.
TERMS = (1, 4, 13)

# From points and an order to the field's derivatives there, of shape (n, 3 components, TERMS[order]).
Velocity = Callable[[Array, int], Array]


@dataclass(frozen=True, eq=False)
class Sources:
    """The field  u(y) = Σⱼ G(y − pointⱼ) vectorⱼ + Σⱼ (shiftⱼ · ∇) G(y − pointⱼ) momentumⱼ.

    The second sum, over the first len(shifts) points, is minus the change in a field whose particles shift.
    A field that has it gives derivatives up to order 1 only.
    """

    points: Array
    vectors: Array
    shifts: Array
    momenta: Array

    @classmethod
    def plain(cls, points: Array, vectors: Array) -> "Sources":
        return cls(points, vectors, points[:0], points[:0])


class Summation(Protocol):
    @property
    def precision(self) -> float:
        """How closely an implicit step can be solved, in length scales."""

    def velocity(self, sources: Sources) -> Velocity: ...
