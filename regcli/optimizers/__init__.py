"""Minimizers of one smooth function of a flat vector."""

from importlib import import_module

from regcli.optimizers.objective import Optimizer

_MODULES = {"lbfgs": "lbfgs", "gauss-newton": "gauss_newton"}


def optimizer(name: str) -> Optimizer:
    found: Optimizer = import_module(f"{__name__}.{_MODULES[name]}").minimize
    return found
