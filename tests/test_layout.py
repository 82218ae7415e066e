"""Imports run one way, and constants and classes are named well."""

import ast
from collections import Counter
from pathlib import Path

import qiskit_szne

PACKAGE = Path(qiskit_szne.__file__).parent
LAYERS = [
    {"errors", "seeding", "cache", "reports", "hints", "worker"},
    {"extrapolation"},
    {"paulis", "options"},
    {"shots", "runtime_options"},
    {"surrogates", "storage", "inputs"},
    {"circuits"},
    {"devices"},
    {"execution"},
    {"policy", "job"},
    {"engine"},
    {"optimize"},
    {"estimator", "testing"},
    {"gradient", "plotting", "runtime", "first_run"},
    {"__init__", "__main__"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}


def test_a_part_imports_only_from_layers_below_it():
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                assert HEIGHT[node.module.split(".")[0]] < HEIGHT[parts[0]], f"{path} imports {node.module}"


def test_the_policy_never_sees_a_device():
    for path in PACKAGE.glob("policy/*.py"):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        modules = {node.module or "" for node in nodes if isinstance(node, ast.ImportFrom)}
        assert not {m for m in modules if m.startswith(("devices", "execution.runner", "execution.jobs"))}, path


def test_every_numeric_constant_says_why():
    def is_number(node):
        return all(isinstance(each, ast.BinOp | ast.operator) or _is_literal(each) for each in ast.walk(node))

    def _is_literal(node):
        return isinstance(node, ast.Constant) and isinstance(node.value, int | float)

    bare = []
    for path in PACKAGE.rglob("*.py"):
        body = ast.parse(path.read_text(encoding="utf-8")).body
        for node, following in zip(body, [*body[1:], None], strict=True):
            if isinstance(node, ast.Assign) and is_number(node.value) and not isinstance(following, ast.Expr):
                bare.append(f"{path.name}: {ast.unparse(node)}")
    assert bare == []


def test_each_public_class_name_means_one_thing():
    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")]
    names = Counter(node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1 and not name.startswith("_")] == []
