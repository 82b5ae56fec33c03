"""The rules of docs/architecture.md that the import contracts cannot state."""

import ast
from collections import Counter
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import dcto_torch as dt

ROOT = Path(dt.__file__).parent
TREES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in sorted(ROOT.rglob("*.py"))}
# Dependencies that offer no public way to these. A named tuple's `_replace` is public.
FOREIGN = {"_exit", "_replace", "_extended_shape", "_posterior", "_sample_transform"}


def is_private(name):
    return name.startswith("_") and not name.startswith("__")


def is_own(node):
    return isinstance(node.value, ast.Name) and node.value.id in ("self", "cls")


def defined(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            yield node.name
        elif isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name):
            yield node.target.id
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and is_own(node):
            yield node.attr


def trespasses(trees):
    """Each use of a private name that the file's own folder does not define."""
    names = {}
    for path, tree in trees.items():
        names.setdefault(path.parent, set(FOREIGN)).update(defined(tree))
    for path, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom):
                yield from (f"{path.name}: {each.name}" for each in node.names if is_private(each.name))
            elif isinstance(node, ast.Attribute) and is_private(node.attr) and not is_own(node):
                yield from [f"{path.name}: {node.attr}"] * (node.attr not in names[path.parent])


def test_no_package_reads_the_private_names_of_another():
    assert list(trespasses(TREES)) == []


@pytest.mark.parametrize("source", ["problem._spec", "from a.x import _helper"])
def test_a_trespass_is_seen(source):
    owner = ast.parse("class A:\n    def f(self): self._spec = 1")
    assert len(list(trespasses({Path("a/x.py"): owner, Path("b/y.py"): ast.parse(source)}))) == 1


def test_every_check_is_on_a_list():
    trees = [tree for path, tree in TREES.items() if path.parent.name == "diagnostics"]
    checks = {
        node.name
        for tree in trees
        for node in tree.body
        if isinstance(node, ast.FunctionDef) and not is_private(node.name) and len(node.args.args) == 1
        if ast.unparse(node.args.args[0]).endswith("Subject") and ast.unparse(node.returns) == "list[Finding]"
    }
    listed = {
        getattr(name, "id", getattr(name, "attr", None))
        for tree in trees
        for node in tree.body
        if isinstance(node, ast.AnnAssign | ast.Assign) and "CHECKS" in ast.unparse(node).partition("=")[0]
        for name in ast.walk(node.value)
    }
    assert {"on_bound", "infeasible"} <= checks <= listed


def test_only_the_top_level_loads_a_module_of_the_package_by_a_string():
    callers = {
        str(path.relative_to(ROOT))
        for path, tree in TREES.items()
        for node in ast.walk(tree)
        if getattr(node, "id", getattr(node, "attr", None)) in ("import_module", "__import__")
    }
    # The second loads the user's simulator.
    assert callers == {"__init__.py", "cli/function.py"}


def test_no_modules_import_each_other_in_a_ring():
    def name_of(path):
        return ".".join(("dcto_torch", *path.relative_to(ROOT).with_suffix("").parts))

    graph = {
        name_of(path): {
            name
            for node in ast.walk(tree)
            if isinstance(node, ast.ImportFrom)
            for name in (node.module, *(f"{node.module}.{each.name}" for each in node.names))
        }
        for path, tree in TREES.items()
    }
    assert "dcto_torch.studies.calibration.charts" in graph["dcto_torch.studies.calibration.result"]
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as ring:
        pytest.fail(" -> ".join(ring.args[1]))


def test_only_the_problem_knows_how_a_scale_is_made():
    readers = {
        str(path.relative_to(ROOT))
        for path, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
        and node.attr in ("offset", "width")
        and "scal" in ast.unparse(node.value)
    }
    assert {path for path in readers if not path.startswith("problem/")} == set()


def test_no_two_classes_of_the_engine_share_a_name():
    classes = Counter(
        node.name
        for path, tree in TREES.items()
        if path.relative_to(ROOT).parts[0] != "cli"
        for node in tree.body
        if isinstance(node, ast.ClassDef) and not is_private(node.name)
    )
    assert [name for name, count in classes.items() if count > 1] == []
