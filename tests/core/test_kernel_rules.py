import ast
from pathlib import Path

import regcli


def test_kernels_call_no_helper_from_another_file():
    """numba's cache would keep such a kernel after its helper changed."""
    trees = {path: ast.parse(path.read_text(encoding="utf-8")) for path in Path(regcli.__file__).parent.rglob("*.py")}

    def compiled(tree):
        functions = [node for node in tree.body if isinstance(node, ast.FunctionDef)]
        return [f for f in functions if any(ast.unparse(d).endswith(("kernel", "helper")) for d in f.decorator_list)]

    everywhere = {function.name for tree in trees.values() for function in compiled(tree)}
    assert "_warp_linear" in everywhere
    for path, tree in trees.items():
        imported = {alias.name for node in tree.body if isinstance(node, ast.ImportFrom) for alias in node.names}
        used = {node.id for function in compiled(tree) for node in ast.walk(function) if isinstance(node, ast.Name)}
        assert not used & imported & everywhere, path
