"""Imports run one way, and the architecture page is true."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
SHARED = "_core _inputs _factor _matrices _linalg _operator _precond _gql _certify _direct _plan"
LAYERS = [
    *({name} for name in f"{SHARED} _forms _schur _inverse".split()),
    {"_dpp", "_submodular", "_graphs", "_gp"},
]


def level(name):
    return next((i for i, layer in enumerate(LAYERS) if name in layer), len(LAYERS))


def imports(path):
    """The absolute name of everything that a source file imports."""
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else ()
            module = ".".join(filter(None, (*base, node.module)))
            yield from (f"{module}.{alias.name}" for alias in node.names)


def test_each_layer_imports_only_from_those_above_it():
    crossings = 0
    for path in (ROOT / "gq_jax").rglob("*.py"):
        own = path.relative_to(ROOT).parts[1]
        for name in imports(path):
            package, target, *_ = [*name.split("."), ""]
            if package == "gq_jax" and target != own and level(own) < len(LAYERS):
                assert level(target) < level(own), f"{path} imports {name}"
                crossings += 1
    assert crossings > 100


def test_only_public_interfaces_of_jax_and_equinox_are_used():
    for path in (ROOT / "gq_jax").rglob("*.py"):
        for name in imports(path):
            package, *rest = name.split(".")
            if package in ("jax", "equinox"):
                assert not any(p.startswith("_") or p == "internal" for p in rest), (
                    f"{path}: {name}"
                )


def test_the_architecture_names_only_files_and_functions_that_exist():
    page = (ROOT / "docs" / "architecture.md").read_text()
    paths = re.findall(r"`(_\w+/\w+\.py)`", page)
    assert len(paths) > 30 and all((ROOT / "gq_jax" / path).is_file() for path in paths)
    pairs = re.findall(r"`(\w+)`(?: in| \|)\s+`(_\w+/\w+\.py)`", page)
    assert len(pairs) > 15
    for name, path in pairs:
        assert re.search(rf"(def|class) {name}\b", (ROOT / "gq_jax" / path).read_text()), name


def test_no_layer_asks_which_class_a_matrix_or_a_backend_has():
    for path in (ROOT / "gq_jax").rglob("*.py"):
        assert not re.search(r"isinstance\(.*\w(Matrix|Backend)\b", path.read_text()), path
