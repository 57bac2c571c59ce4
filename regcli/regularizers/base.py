"""What every regularizer is given and provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

from regcli.core.arrays import Array
from regcli.core.grid import Grid


class Regularizer(ABC):
    """A dimensionless mean S(u) over the nodes, for float32 vectors u in mm along the nodes' axes.

    Second derivatives are taken per `voxel`, the level's finest spacing in mm, so that α has no unit.
    `auto` makes α the product of `usual_alpha` and how steeply the distance rises with a shift.
    """

    usual_alpha: ClassVar[float]

    def __init__(self, options: Any, nodes: Grid, voxel: float) -> None:
        self.options, self.nodes, self.voxel = options, nodes, voxel

    @abstractmethod
    def evaluate(self, u: Array) -> tuple[float, Array]:
        """S, and its gradient as a new array."""

    def hessian(self, u: Array) -> Callable[[Array], Array]:
        """The product with the Hessian at `u`. This one serves every quadratic S."""
        return lambda change: self.evaluate(change)[1]

    @abstractmethod
    def symbol(self, eigenvalues: list[Array]) -> Array:
        """The Hessian of nodes.size · S in the cosine basis, or a diagonal close to it, for the preconditioner.

        `eigenvalues` are those of minus the second difference along each axis, per mm².
        """
