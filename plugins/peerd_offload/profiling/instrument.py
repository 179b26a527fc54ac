"""Compiles the program's modules with a hook at each attribute access, which tracing does not see.

`a.b` becomes `HOOK(a, "b", module, storing).b`. The files are not changed, and no bytecode is cached.
"""

from __future__ import annotations

import ast
import importlib.util
from collections.abc import Callable
from importlib.machinery import ModuleSpec, SourceFileLoader
from types import CodeType, ModuleType
from typing import Any

from peerd_offload.program import Program, read_source

# Names in `builtins`.
ATTRIBUTE_HOOK = "_offload_attribute"
IMPORT_HOOK = "_offload_from"


def build(source: bytes, path: str, module: str) -> CodeType:
    tree = ast.parse(source, path)
    tree = ast.fix_missing_locations(_Rewriter(tree, module).visit(tree))
    code: CodeType = compile(tree, path, "exec", dont_inherit=True)
    return code


class _Rewriter(ast.NodeTransformer):
    def __init__(self, tree: ast.AST, module: str) -> None:
        self._module = module
        imports = (node for node in ast.walk(tree) if isinstance(node, ast.Import | ast.ImportFrom))
        self._imported = {(a.asname or a.name).partition(".")[0] for node in imports for a in node.names}

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        node.value = self.visit(node.value)
        mangled = node.attr.startswith("__") and not node.attr.endswith("__")
        if not mangled and not (isinstance(node.value, ast.Name) and node.value.id == "self"):
            storing = not isinstance(node.ctx, ast.Load)
            hook = _call(ATTRIBUTE_HOOK, node.value, node.attr, self._module, storing)
            node.value = ast.copy_location(hook, node.value)
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """A method call is traced anyway, and most attribute accesses are method calls."""
        function = root = node.func
        while isinstance(root, ast.Attribute):
            root = root.value
        if not isinstance(function, ast.Attribute) or getattr(root, "id", None) in self._imported:
            return self.generic_visit(node)
        node.func = function.value
        self.generic_visit(node)
        function.value, node.func = node.func, function
        return node

    def visit_ImportFrom(self, node: ast.ImportFrom) -> Any:
        if node.module == "__future__":
            return node
        source = "." * node.level + (node.module or "")
        hook = _call(IMPORT_HOOK, source, " ".join(alias.name for alias in node.names), self._module)
        return [node, ast.copy_location(ast.Expr(hook), node)]

    def generic_visit(self, node: ast.AST) -> ast.AST:
        """Leaves patterns, which allow no calls, and annotations, which may be kept as text."""
        if isinstance(node, ast.pattern):
            return node
        kept = {name: getattr(node, name) for name in ("annotation", "returns") if hasattr(node, name)}
        vars(node).update(dict.fromkeys(kept))
        super().generic_visit(node)
        vars(node).update(kept)
        return node


def _call(name: str, *args: ast.expr | str | bool) -> ast.Call:
    nodes = [arg if isinstance(arg, ast.expr) else ast.Constant(arg) for arg in args]
    return ast.Call(ast.Name(name, ast.Load()), nodes, [])


class Finder:
    """Loads the program's own modules through `load(source, path, name)`, which returns their code."""

    def __init__(self, program: Program, load: Callable[[bytes, str, str], CodeType]) -> None:
        self._program = program
        self._load = load

    def find_spec(
        self, name: str, path: object = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        file = self._program.own_file(name)
        if file is None:
            return None
        load = self._load

        class Loader(SourceFileLoader):
            def get_code(self, fullname: str) -> CodeType:
                return load(read_source(self.path), self.path, name)

        return importlib.util.spec_from_file_location(name, file, loader=Loader(name, file))
