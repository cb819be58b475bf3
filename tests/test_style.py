"""The rules of style that the contributing page states, and that no linter checks."""

import ast
import inspect
import re

import pytest

import vbjax as vb
from tests.support import ROOT
from tests.test_public_api import exported, own_members, result_classes

pytestmark = pytest.mark.quick
SOURCES = {path: ast.parse(path.read_text()) for path in (ROOT / "vbjax").rglob("*.py")}
PUBLIC = exported()


def test_at_most_a_tenth_of_the_annotations_hold_any():
    annotations = [
        ast.unparse(annotation)
        for tree in SOURCES.values()
        for node in ast.walk(tree)
        for annotation in (getattr(node, "annotation", None), getattr(node, "returns", None))
        if annotation is not None
    ]
    vague = [text for text in annotations if re.search(r"\bAny\b", text)]
    assert len(vague) <= len(annotations) / 10


def test_no_statement_assigns_several_unrelated_values():
    found = [
        f"{path}:{node.lineno}"
        for path, tree in SOURCES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Assign)
        and isinstance(node.value, ast.Tuple)
        and isinstance(node.targets[0], ast.Tuple)
    ]
    assert not found


def test_every_package_says_where_to_start():
    silent = [
        path.parent.name
        for path, tree in SOURCES.items()
        if path.name == "__init__.py" and "start" not in ast.get_docstring(tree).lower()
    ]
    assert not silent


def undocumented(function, text):
    """What a docstring lacks of a function's arguments and result."""
    signature = inspect.signature(function)
    names = [name for name in signature.parameters if name != "self"]
    missing = [name for name in names if not re.search(rf"(?m)^ +[\w, *]*\b{name}\b[\w, ]*:", text)]
    if signature.return_annotation is not None and "Returns:" not in text:
        missing.append("Returns")
    return missing


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_its_arguments_its_result_and_an_example(name):
    item = PUBLIC[name]
    text = inspect.getdoc(item)
    assert ">>> " in text
    if inspect.isfunction(item):
        assert not undocumented(item, text)
        return
    is_constructed = item not in result_classes(PUBLIC) and item is not vb.Status
    if is_constructed and inspect.isfunction(item.__init__):
        assert not undocumented(item.__init__, text)
    # The built-in priors fill in the methods of `Prior`, which documents them.
    documented = vb.Prior if issubclass(item, vb.Prior) else item
    for method in filter(inspect.isfunction, own_members(documented).values()):
        assert not undocumented(method, inspect.getdoc(method) or ""), method.__name__
