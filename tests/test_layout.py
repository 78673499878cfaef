"""No import circle, and no private name outside its package."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PACKAGES = ("setvalued", "kalman_baselines")
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for package in PACKAGES
    for path in (ROOT / package).rglob("*.py")
}
TREES = {name: ast.parse(path.read_text(encoding="utf-8")) for name, path in FILES.items()}
#: These belong to named tuples, to Matplotlib, Numba and openpyxl, and to the system.
FOREIGN = {"_replace", "_asdict", "_fields", "_fig", "_cache", "_exit", "_date_formats"}


def imports(name):
    """Yield each module that a file imports, in a function or for typing too, with the name taken from it."""
    for node in ast.walk(TREES[name]):
        if isinstance(node, ast.Import):
            yield from ((alias.name, "") for alias in node.names if alias.name in FILES)
        elif isinstance(node, ast.ImportFrom) and node.module in FILES:
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield (whole, "") if whole in FILES else (node.module, alias.name)


def package(name):
    return name.split(".")[:2]


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def test_no_files_import_each_other_in_a_circle():
    graph = {name: {module for module, _ in imports(name)} - {name} for name in FILES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(FILES)


def test_no_private_name_is_imported_from_another_file():
    assert [(name, taken) for name in FILES for _, taken in imports(name) if is_private(taken)] == []


def test_private_attributes_are_used_only_in_the_package_that_defines_them():
    defined, used = set(), set()
    for name, tree in TREES.items():
        for node in ast.walk(tree):
            own = isinstance(node, ast.Attribute) and ast.unparse(node.value) in ("self", "cls", "super()")
            if isinstance(node, ast.Attribute) and is_private(node.attr) and node.attr not in FOREIGN:
                (defined if own else used).add((*package(name), node.attr))
            elif isinstance(node, ast.FunctionDef | ast.Name):
                defined.add((*package(name), getattr(node, "name", None) or node.id))
    assert used - defined == set()
