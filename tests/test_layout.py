import ast

from tests.needs import ROOT

ORDER = [
    "errors units addresses jit hashing ordered ahead settings config records synthetic",
    "capture",
    "windows",
    "selection",
    "history",
    "episodes",
    "outputs",
    "pipeline",
    "service",
    "census library paper",
    "search",
    "cli",
    "__init__ __main__",
]
RANK = {name: rank for rank, names in enumerate(ORDER) for name in names.split()}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("netdensest"):
            yield from (f"{node.module}.{alias.name}".split(".")[1] for alias in node.names)


def test_imports_point_toward_the_earlier_stages():
    for path in (ROOT / "netdensest").rglob("*.py"):
        stage = path.relative_to(ROOT).parts[1].removesuffix(".py")
        assert all(RANK[name] <= RANK[stage] for name in imports(path)), path


def test_selection_knows_nothing_of_networks():
    used = {name for path in (ROOT / "netdensest" / "selection").rglob("*.py") for name in imports(path)}
    assert used <= {"selection", "errors", "jit", "hashing", "ordered"}
