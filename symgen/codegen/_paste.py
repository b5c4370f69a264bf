"""Gathers the runtime files that a standalone module needs into one namespace."""

import ast
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

_ROOT = Path(__file__).parent.parent.parent


def _parts(module: str) -> tuple[list[ast.Import | ast.ImportFrom], str]:
    """A file's imports, and its text without them, its docstring turned into a heading."""
    text = (_ROOT / f"{module.replace('.', '/')}.py").read_text(encoding="utf-8")
    tree = ast.parse(text)
    imports = [node for node in tree.body if isinstance(node, ast.Import | ast.ImportFrom)]
    body = text.split("\n")[(imports or tree.body[:1])[-1].end_lineno :]
    heading = ["-" * 100, *(ast.get_docstring(tree) or "").split("\n")]
    return imports, "\n".join(f"# {line}".rstrip() for line in heading) + "\n\n" + "\n".join(body).strip("\n")


def pasted(modules: Iterable[str]) -> tuple[str, str]:
    """The import block for other packages, and the text of the modules and of all that they import."""
    bodies: dict[str, str] = {}
    plain: set[tuple[str, str | None]] = {("numpy", "np")}
    named: dict[str, set[str]] = defaultdict(set)

    def visit(module: str) -> None:
        if module in bodies:
            return
        imports, body = _parts(module)
        for node in imports:
            if isinstance(node, ast.Import):
                plain.update((alias.name, alias.asname) for alias in node.names)
            elif str(node.module).startswith("symgen"):
                visit(str(node.module))
            else:
                named[str(node.module)].update(alias.name for alias in node.names)
        bodies[module] = body

    for module in modules:
        visit(module)

    def group(standard: bool) -> Iterator[str]:
        for module, alias in sorted(plain, key=lambda pair: pair[0]):
            if (module.partition(".")[0] in sys.stdlib_module_names) == standard:
                yield f"import {module}" + (f" as {alias}" if alias else "")
        for module, names in sorted(named.items()):
            if (module.partition(".")[0] in sys.stdlib_module_names) == standard:
                ordered = sorted(
                    names, key=lambda name: (not name.isupper(), name[0].islower(), name.lower())
                )
                yield f"from {module} import {', '.join(ordered)}"

    return "\n".join([*group(True), "", *group(False)]), "\n\n\n".join(bodies.values())
