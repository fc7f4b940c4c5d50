"""The package's modules import each other in one direction only, and name each class once."""

import ast
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import sysid_stls

ROOT = Path(sysid_stls.__file__).parent


@pytest.fixture(scope="module")
def statements():
    """Each module's imports and classes, at any depth: in functions and under TYPE_CHECKING too."""
    found = {}
    for path in sorted(ROOT.rglob("*.py")):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        kept = [n for n in nodes if isinstance(n, ast.Import | ast.ImportFrom | ast.ClassDef)]
        found[".".join(path.relative_to(ROOT.parent).with_suffix("").parts)] = kept
    return found


def imported(module, nodes, modules):
    """Yield the modules that these statements name; a package stands for its `__init__`."""

    def known(*names):
        return next((m for n in names for m in (n, f"{n}.__init__") if m in modules), None)

    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (known(alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parents = module.split(".")[: -node.level]
            source = ".".join(filter(None, [*parents, node.module]))
            yield from (known(f"{source}.{alias.name}", source) for alias in node.names)


def test_no_import_circle(statements):
    graph = {
        module: set(imported(module, nodes, statements)) - {None}
        for module, nodes in statements.items()
    }
    assert "sysid_stls.stats._levels" in graph["sysid_stls.stats._residuals"]
    TopologicalSorter(graph).prepare()  # its CycleError lists the circle


def test_no_two_classes_share_a_name(statements):
    homes = defaultdict(list)
    for module, nodes in statements.items():
        for node in nodes:
            if isinstance(node, ast.ClassDef):
                homes[node.name.lstrip("_")].append(module)
    assert "Covariance" in homes
    assert {name: modules for name, modules in homes.items() if len(modules) > 1} == {}


def test_the_warning_filters_are_never_saved_and_restored():
    """They belong to the process, and threads that restore them can leave all warnings off."""
    assert not [path.name for path in ROOT.rglob("*.py") if b"catch_warnings" in path.read_bytes()]
