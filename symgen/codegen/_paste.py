"""Gathers from the runtime just what a module can reach, into one namespace."""

import ast
import re
import symtable
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).parent.parent
_TABLES = {"LOOP_PAIRS", "INTRINSICS"}  # whose rows are kept only for the functions that are reached
_TOP_LEVEL = re.compile(r"^(?:(?:def|class) (\w+)|(\w+(?:, \w+)*)(?:: .+?)? = )", re.MULTILINE)
Import = tuple[str, str | None, str | None]  # the module; the name taken from it, if any; its alias, if any


@dataclass(frozen=True)
class _Definition:
    text: str  # with the comments above it
    names: frozenset[str]
    uses: frozenset[str]
    is_block: bool  # a function or a class


@dataclass(frozen=True)
class _File:
    module: str
    heading: str
    imports: dict[str, Import]  # from other packages, by the name that they bind
    needs: tuple[str, ...]  # of our own files
    definitions: tuple[_Definition, ...]


def globals_used(text: str) -> set[str]:
    def within(table: symtable.SymbolTable) -> Iterator[str]:
        yield from (own.get_name() for own in table.get_symbols() if own.is_referenced() and own.is_global())
        for child in table.get_children():
            yield from within(child)

    return set(within(symtable.symtable(text, "<module>", "exec")))


def _bound_names(node: ast.stmt) -> frozenset[str]:
    if isinstance(node, ast.FunctionDef | ast.ClassDef):
        return frozenset([node.name])
    names = (own for own in ast.walk(node) if isinstance(own, ast.Name) and isinstance(own.ctx, ast.Store))
    targets = getattr(node, "targets", None) or [getattr(node, "target", node)]
    return frozenset(own.id for own in names if any(own in ast.walk(target) for target in targets))


def _module_of(path: Path) -> str:
    return ".".join(path.relative_to(_PACKAGE.parent).with_suffix("").parts)


def _read(path: Path) -> _File:
    text = path.read_text(encoding="utf-8")
    tree, lines = ast.parse(text), text.split("\n")
    imports: dict[str, Import] = {}
    needs, definitions = [], []
    for before, node in zip(tree.body, tree.body[1:]):
        if isinstance(node, ast.Import):
            imports |= {own.asname or own.name: (own.name, None, own.asname) for own in node.names}
        elif isinstance(node, ast.ImportFrom) and str(node.module).startswith("symgen"):
            needs.append(str(node.module))
        elif isinstance(node, ast.ImportFrom):
            imports |= {own.name: (str(node.module), own.name, None) for own in node.names}
        else:
            source = "\n".join(lines[before.end_lineno : node.end_lineno]).strip("\n")
            is_block = isinstance(node, ast.FunctionDef | ast.ClassDef)
            definitions.append(
                _Definition(source, _bound_names(node), frozenset(globals_used(source)), is_block)
            )
    heading = "\n".join(
        f"# {line}".rstrip() for line in ["-" * 100, *(ast.get_docstring(tree) or "").split("\n")]
    )
    return _File(_module_of(path), heading, imports, tuple(needs), tuple(definitions))


def _paths() -> list[Path]:
    shared = [_PACKAGE / f"{name}.py" for name in ("_errors", "_names", "_version")]
    return shared + sorted((_PACKAGE / "runtime").glob("*/_[a-z]*.py"))


@cache
def _files() -> tuple[_File, ...]:
    """Each after those that it imports."""
    files, ordered = {file.module: file for file in map(_read, _paths())}, {}

    def visit(module: str) -> None:
        if module not in ordered:
            for needed in files[module].needs:
                visit(needed)
            ordered[module] = files[module]

    for module in files:
        visit(module)
    return tuple(ordered.values())


@cache
def runtime_homes() -> dict[str, str]:
    """The module of every top-level name. Parsing would cost every new model half a second."""
    return {
        name: _module_of(path)
        for path in _paths()
        for match in _TOP_LEVEL.finditer(path.read_text(encoding="utf-8").split('"""', 2)[-1])
        for name in (match[1] or match[2]).split(", ")
    }


def _pair_rows(table: _Definition, reached: set[str]) -> _Definition:
    def is_kept(line: str) -> bool:
        return not line.endswith("),") or line.partition("(")[2].split(",")[0] in reached

    text = "\n".join(filter(is_kept, table.text.split("\n")))
    return _Definition(text, table.names, frozenset(globals_used(text)), False)


def _reachable(roots: Iterable[str]) -> list[tuple[_File, list[_Definition]]]:
    reached = set(roots)
    while True:
        kept = [
            (
                file,
                [
                    _pair_rows(own, reached) if _TABLES & own.names else own
                    for own in file.definitions
                    if own.names & reached
                ],
            )
            for file in _files()
        ]
        uses = {name for _, definitions in kept for own in definitions for name in own.uses}
        if uses <= reached:
            return [(file, definitions) for file, definitions in kept if definitions]
        reached |= uses


def _import_block(imports: set[Import]) -> str:
    def group(standard: bool) -> Iterator[str]:
        named = defaultdict(list)
        for module, name, alias in sorted(imports, key=lambda each: (each[0], each[1] or "")):
            if (module.partition(".")[0] in sys.stdlib_module_names) != standard:
                continue
            if name is None:
                yield f"import {module}" + (f" as {alias}" if alias else "")
            else:
                named[module].append(name)
        for module, names in named.items():
            yield f"from {module} import {', '.join(sorted(names, key=import_order))}"

    return "\n".join([*group(True), "", *group(False)])


def import_order(name: str) -> tuple:
    return not name.isupper(), name[0].islower(), name.lower().replace("_", " ")


def pasted(roots: Iterable[str]) -> tuple[str, str]:
    """The import block for other packages, and the text of these names and of all that they reach."""
    imports: set[Import] = {("numpy", None, "np")}
    bodies = []
    for file, definitions in _reachable(roots):
        imports |= {file.imports[name] for own in definitions for name in own.uses if name in file.imports}
        text = file.heading
        for before, own in zip([None, *definitions], definitions):
            text += "\n\n\n" if own.is_block or (before and before.is_block) else "\n" if before else "\n\n"
            text += own.text
        bodies.append(text)
    return _import_block(imports), "\n\n\n".join(bodies)
