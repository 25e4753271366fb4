import ast
from collections import Counter
from graphlib import TopologicalSorter

from tests.needs import ROOT

ORDER = [
    "errors earlier_records records demo",
    "kernels",
    "settings",
    "capture",
    "windows",
    "selection",
    "history",
    "detect",
    "describe",
    "episodes",
    "pipeline",
    "warm_up",
    "storage",
    "query",
    "render",
    "metrics",
    "alerts",
    "web",
    "service",
    "paper",
    "search",
    "cli",
    "__init__ __main__ precompile",
]
RANK = {name: rank for rank, names in enumerate(ORDER) for name in names.split()}


def imported(path):
    """The dotted names that a module takes from the package."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("netdensest"):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def imports(path):
    return {name.split(".")[1] for name in imported(path)}


def test_no_modules_need_each_other():
    paths = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in ROOT.glob("netdensest/**/*.py")}
    graph = {
        module: {name if name in paths else name.rpartition(".")[0] for name in imported(path)}
        for module, path in paths.items()
    }
    assert set(TopologicalSorter(graph).static_order()) >= set(paths)  # a cycle raises


def test_imports_point_toward_the_earlier_stages():
    for path in (ROOT / "netdensest").rglob("*.py"):
        stage = path.relative_to(ROOT).parts[1].removesuffix(".py")
        assert all(RANK[name] <= RANK[stage] for name in imports(path)), path


def test_selection_knows_nothing_of_networks():
    used = {name for path in (ROOT / "netdensest" / "selection").rglob("*.py") for name in imports(path)}
    assert used <= {"selection", "errors", "kernels"}


def test_no_two_public_classes_share_a_name():
    modules = (ast.parse(path.read_text()) for path in ROOT.glob("netdensest/**/*.py"))
    names = Counter(node.name for module in modules for node in module.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1 and not name.startswith("_")] == []
