"""Imports go one way: in the package, in the runtime, and among the folders and files inside its layers."""

import ast
import graphlib
import re
from collections import defaultdict

import pytest
from references import ROOT

from symgen.runtime import LAYERS

PACKAGE = ROOT / "symgen"
BASE = ("_version", "_errors", "_names", "_extras", "_files", "_templates_folder")
# Each part may import those before it.
PARTS = (*BASE, "runtime", "model", "derive", "codegen", "present", "generic", "check")
PARTS += ("_sweep", "_solver", "fit", "_api", "__init__", "cli", "__main__")
# What some parts may not import, although it lies below them.
KEPT_FROM = {
    "runtime": ("_extras", "_files", "_templates_folder"),
    "model": ("runtime",),
    "derive": ("runtime",),
    "present": ("runtime", "codegen"),
    # The generic solvers are a check on the generated ones, so they share no method with them.
    "generic": ("codegen", *(f"runtime.{layer}" for layer in LAYERS[LAYERS.index("methods") :])),
    "check": ("codegen",),
    "fit": ("derive", "codegen", "check"),
}


def module_of(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts)


def imported_by(source):
    """Also inside functions, where an import can hide a cycle."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            assert not node.level
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def resolved(name):
    """The file that holds what is imported."""
    steps = name.split(".")[1:]
    while steps and not (path := PACKAGE.joinpath(*steps)).with_suffix(".py").exists() and not path.is_dir():
        steps.pop()
    return ".".join(steps if steps and not path.is_dir() else [*steps, "__init__"])


SOURCES = {module_of(path): path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}
EDGES = {
    (module, resolved(name))
    for module, source in SOURCES.items()
    for name in imported_by(source)
    if name.split(".")[0] == "symgen"
}
RUNTIME = {module: source for module, source in SOURCES.items() if module.startswith("runtime.")}


def upward(edges, order, depth):
    def rank(module):
        return order.index(module.split(".")[depth])

    return sorted(edge for edge in edges if rank(edge[1]) > rank(edge[0]))


def test_a_part_of_the_package_imports_only_those_before_it():
    assert {module.split(".")[0] for module in SOURCES} == set(PARTS)
    assert upward(EDGES, PARTS, 0) == []


def test_a_layer_of_the_runtime_imports_only_those_before_it():
    edges = [edge for edge in EDGES if set(edge) <= set(RUNTIME)]
    assert {module.split(".")[1] for edge in edges for module in edge} == set(LAYERS)
    assert upward(edges, LAYERS, 1) == []


def test_an_import_from_a_later_layer_is_noticed():
    (name,) = imported_by("def late():\n    from symgen.runtime.batch._rows import by_rows")
    assert upward([("runtime.laws._law", resolved(name))], LAYERS, 1)


@pytest.mark.parametrize("part", KEPT_FROM)
def test_a_part_keeps_clear_of_what_it_must_not_rest_on(part):
    barred = tuple(f"{name}." for name in KEPT_FROM[part])
    assert [
        edge for edge in EDGES if edge[0].startswith(f"{part}.") and f"{edge[1]}.".startswith(barred)
    ] == []


@pytest.mark.parametrize("unit", [lambda module: module, lambda module: module.rpartition(".")[0] or module])
def test_no_files_and_no_folders_import_each_other(unit):
    graph = defaultdict(set)
    for importer, imported in EDGES:
        if unit(importer) != unit(imported):
            graph[unit(importer)].add(unit(imported))
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > len(LAYERS)


def test_each_folder_says_which_file_to_read_first():
    for path in PACKAGE.glob("*/**/__init__.py"):
        named = re.findall(r"`([\w/]+\.py)`", ast.get_docstring(ast.parse(path.read_text("utf-8"))))
        assert named and all((path.parent / name).exists() for name in named), path


def test_the_runtime_asks_through_its_interfaces():
    """It looks inside no wrapper, and does not learn from an exception whether a formula takes arrays."""
    digging = re.compile(r"(solver|engine|method|marcher): Any|getattr\(")
    # Backends inspect code and Numba's types, as a compiler has to.
    assert [
        name for name, source in RUNTIME.items() if digging.search(source) and ".backends." not in name
    ] == []
    catching = {
        module for module, source in RUNTIME.items() if re.search(r"(except|suppress).*TypeError", source)
    }
    # These read the user's numbers, data and functions.
    assert catching == {
        "runtime.problem._arguments",
        "runtime.problem.inputs._forms",
        "runtime.laws._expectation",
    }


def test_the_runtime_can_be_pasted_into_one_namespace_without_sympy():
    assert not [
        name
        for text in RUNTIME.values()
        for name in imported_by(text)
        if name.startswith(("sympy", "mpmath"))
    ]
    names = []
    for source in RUNTIME.values():
        for node in ast.parse(source).body:
            if isinstance(node, ast.Assign):
                parts = (part for target in node.targets for part in ast.walk(target))
                names += [part.id for part in parts if isinstance(part, ast.Name)]
            elif isinstance(node, ast.FunctionDef | ast.ClassDef):
                names.append(node.name)
    assert {name for name in names if names.count(name) > 1} == set()


def test_the_quick_index_of_the_runtime_agrees_with_its_syntax():
    from symgen.codegen._paste import _files, runtime_homes

    assert runtime_homes() == {
        name: file.module for file in _files() for definition in file.definitions for name in definition.names
    }
