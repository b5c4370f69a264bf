"""Gathers from the runtime just what a module can reach, into one namespace.

A definition is reached if its name is used. A method of a class is reached if the class is, and some
attribute of its name is used; the classes that users get keep all of theirs.
"""

import ast
import re
import symtable
import sys
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from symgen.runtime import LAYERS

_PACKAGE = Path(__file__).parent.parent
_TABLES = {"LOOP_PAIRS", "INTRINSICS"}  # whose rows are kept only for the functions that are reached
_PUBLIC_CLASSES = {"Solution", "Gradient", "JointLaw"}
_TOP_LEVEL = re.compile(r"^(?:(?:def|class) (\w+)|(\w+(?:, \w+)*)(?:: .+?)? = )", re.MULTILINE)
Import = tuple[str, str | None, str | None]  # the module; the name taken from it, if any; its alias, if any


@dataclass(frozen=True)
class _Part:
    """Lines that are kept or left out together, with the comments and blank lines above them."""

    text: str
    needs_name: str | None = None  # a table's row: the function that it is for
    needs_attribute: str | None = None  # a method: its own name


@dataclass(frozen=True)
class _Definition:
    names: frozenset[str]
    parts: tuple[_Part, ...]
    is_block: bool  # a function or a class

    def text(self, names: Collection[str], attributes: Collection[str] | None) -> str:
        """With the parts that those names and attributes need. None stands for every attribute."""
        return "\n".join(
            part.text
            for part in self.parts
            if (part.needs_name is None or part.needs_name in names)
            and (part.needs_attribute is None or attributes is None or part.needs_attribute in attributes)
        ).strip("\n")


@dataclass(frozen=True)
class _File:
    module: str
    heading: str
    imports: dict[str, Import]  # from other packages, by the name that they bind
    needs: tuple[str, ...]  # of our own files
    definitions: tuple[_Definition, ...]


def globals_used(text: str) -> set[str]:
    def within(table: symtable.SymbolTable) -> Iterator[str]:
        yield from (
            name.get_name() for name in table.get_symbols() if name.is_referenced() and name.is_global()
        )
        for child in table.get_children():
            yield from within(child)

    return set(within(symtable.symtable(text, "<module>", "exec")))


def attributes_used(text: str) -> set[str]:
    return {node.attr for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Attribute)}


@cache
def _uses(text: str) -> tuple[set[str], set[str]]:
    return globals_used(text), attributes_used(text)


def _bound_names(node: ast.stmt) -> frozenset[str]:
    if isinstance(node, ast.FunctionDef | ast.ClassDef):
        return frozenset([node.name])
    targets = (
        node.targets
        if isinstance(node, ast.Assign)
        else [node.target]
        if isinstance(node, ast.AnnAssign)
        else []
    )
    return frozenset(name.id for target in targets for name in ast.walk(target) if isinstance(name, ast.Name))


def _parts(node: ast.stmt, lines: list[str], first: int) -> Iterator[_Part]:
    """Of a statement whose text begins after the line `first`."""
    if _TABLES & _bound_names(node):
        for line in lines[first : node.end_lineno]:
            yield _Part(line, line.partition("(")[2].split(",")[0] if line.endswith("),") else None)
        return
    is_prunable = isinstance(node, ast.ClassDef) and node.name not in _PUBLIC_CLASSES
    for index, member in enumerate(node.body if isinstance(node, ast.ClassDef) and is_prunable else [node]):
        name = member.name if isinstance(member, ast.FunctionDef) else "__"
        # The first statement stays, since a class needs one.
        yield _Part(
            "\n".join(lines[first : member.end_lineno]), None, name if index and name[:2] != "__" else None
        )
        first = member.end_lineno or first


def _module_of(path: Path) -> str:
    return ".".join(path.relative_to(_PACKAGE.parent).with_suffix("").parts)


def _read(path: Path) -> _File:
    text = path.read_text(encoding="utf-8")
    tree, lines = ast.parse(text), text.split("\n")
    imports: dict[str, Import] = {}
    needs, definitions = [], []
    for before, node in zip(tree.body, tree.body[1:]):
        if isinstance(node, ast.Import):
            imports |= {alias.asname or alias.name: (alias.name, None, alias.asname) for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and str(node.module).startswith("symgen"):
            needs.append(str(node.module))
        elif isinstance(node, ast.ImportFrom):
            imports |= {alias.name: (str(node.module), alias.name, None) for alias in node.names}
        else:
            parts = tuple(_parts(node, lines, before.end_lineno or 0))
            definitions.append(
                _Definition(_bound_names(node), parts, isinstance(node, ast.FunctionDef | ast.ClassDef))
            )
    heading = "\n".join(
        f"# {line}".rstrip() for line in ["-" * 100, *(ast.get_docstring(tree) or "").split("\n")]
    )
    return _File(_module_of(path), heading, imports, tuple(needs), tuple(definitions))


def _paths() -> list[Path]:
    shared = [_PACKAGE / f"{name}.py" for name in ("_errors", "_names", "_version")]
    files = (_PACKAGE / "runtime").rglob("_[a-z]*.py")
    return shared + sorted(
        files, key=lambda path: (LAYERS.index(path.relative_to(_PACKAGE).parts[1]), path.parts)
    )


@cache
def _files() -> tuple[_File, ...]:
    """Layer by layer, and each after those that it imports."""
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


def _closure(names: set[str], attributes: set[str] | None) -> None:
    """Adds to both all that the runtime's definitions of those names use in turn."""
    definitions, count = [definition for file in _files() for definition in file.definitions], -1
    while count < (count := len(names) + len(attributes or ())):
        for definition in definitions:
            if not definition.names.isdisjoint(names):
                more_names, more_attributes = _uses(definition.text(names, attributes))
                names |= more_names
                if attributes is not None:
                    attributes |= more_attributes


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


def pasted(roots: Iterable[str], attributes: set[str] | None = None) -> tuple[str, str]:
    """The import block for other packages, and the text of these names and of all that they reach.

    `attributes` are those that the module's own code uses. Without them, every class is kept whole.
    """
    names, attributes = set(roots), None if attributes is None else set(attributes)
    _closure(names, attributes)
    imports: set[Import] = {("numpy", None, "np")}
    bodies = []
    for file in _files():
        kept, text = [each for each in file.definitions if not each.names.isdisjoint(names)], file.heading
        for before, definition in zip([None, *kept], kept):
            source = definition.text(names, attributes)
            imports |= {file.imports[name] for name in _uses(source)[0] if name in file.imports}
            text += (
                "\n\n\n"
                if definition.is_block or (before and before.is_block)
                else "\n"
                if before
                else "\n\n"
            )
            text += source
        bodies += [text] * bool(kept)
    return _import_block(imports), "\n\n\n".join(bodies)
