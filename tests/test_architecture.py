"""The claims of docs/architecture.md that can be read from the source."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "numpyro_ila"
FILES = [file for file in sorted(PACKAGE.rglob("*.py")) if file != PACKAGE / "__init__.py"]


def layers():
    """Number the parts by their rows in the page's first table, from the top."""
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    rows = re.findall(r"(?m)^\| (`.*?) \|", page.partition("\n## ")[0])
    return {part: k for k, row in enumerate(rows) for part in re.findall(r"`(\w+)/?`", row)}


def part_of(file):
    return file.relative_to(PACKAGE).with_suffix("").parts[0]


def imports(file):
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_point_down_the_table():
    layer = layers()
    assert set(layer) == set(map(part_of, FILES))
    upwards = [
        (str(file.relative_to(PACKAGE)), path[1])
        for file in FILES
        for path in imports(file)
        if path[0] == "numpyro_ila" and layer[path[1]] < layer[part_of(file)]
    ]
    assert not upwards


@pytest.mark.parametrize(
    ("package", "parts"),
    [
        (
            "numpyro",
            {
                "model",
                "initialization",
                "kernel",
                "run",
                "loop",
                "diagnostics",
                "marginal",
                "frontend",
            },
        ),
        *((optional, {"frontend"}) for optional in ("arviz", "pymc", "pytensor")),
    ],
)
def test_only_some_parts_know_a_package(package, parts):
    assert {part_of(file) for file in FILES if any(p[0] == package for p in imports(file))} <= parts


def test_private_names_of_jax_and_numpyro_are_imported_only_by_the_internals():
    private = [
        (file.name, ".".join(path))
        for file in FILES
        for path in imports(file)
        if path[0] in ("jax", "numpyro") and file.name != "internals.py"
        if any(name.startswith("_") or name == "interpreters" for name in path)
    ]
    assert not private
