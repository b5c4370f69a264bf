"""Imports go one way."""

import ast

import pytest
from references import ROOT

BASE = {"_errors", "_names", "_files", "_extras", "_templates_folder", "_version"}
RESULTS = {"runtime.results", "runtime.cases._arguments"}
MAY_IMPORT = {
    "model": BASE,
    "derive": BASE | {"model"},
    "codegen": BASE | {"model", "derive", "runtime.volterra._layout"},
    "runtime": {"_errors", "_names", "_version"},
    "generic": BASE | RESULTS | {"model", "derive", "runtime.special._bessel", "runtime.inputs"},
    "present": BASE | {"model", "derive"},
    "check": BASE | {"model", "derive", "present", "generic", "runtime", "_solver"},
    "fit": BASE | {"model", "runtime", "_solver"},
}


def imports(part):
    for path in (ROOT / "symgen" / part).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield from ((path.name, f"{node.module}.{alias.name}") for alias in node.names)
            elif isinstance(node, ast.Import):
                yield from ((path.name, alias.name) for alias in node.names)


@pytest.mark.parametrize("part", MAY_IMPORT)
def test_a_part_imports_only_what_lies_below_it(part):
    allowed = tuple(f"symgen.{name}." for name in {part, *MAY_IMPORT[part]})
    ours = [(file, name) for file, name in imports(part) if name.startswith("symgen")]
    assert ours and [(file, name) for file, name in ours if not f"{name}.".startswith(allowed)] == []


def test_the_runtime_can_be_pasted_into_one_namespace_without_sympy():
    assert not [name for _, name in imports("runtime") if name.startswith(("sympy", "mpmath"))]
    names = []
    for path in (ROOT / "symgen/runtime").rglob("*.py"):
        for node in ast.parse(path.read_text("utf-8")).body:
            if isinstance(node, ast.Assign):
                names += [
                    own.id for target in node.targets for own in ast.walk(target) if isinstance(own, ast.Name)
                ]
            elif isinstance(node, ast.FunctionDef | ast.ClassDef):
                names.append(node.name)
    assert {name for name in names if names.count(name) > 1} == set()


def test_the_quick_index_of_the_runtime_agrees_with_its_syntax():
    from symgen.codegen._paste import _files, runtime_homes

    assert runtime_homes() == {
        name: f.module for f in _files() for own in f.definitions for name in own.names
    }
