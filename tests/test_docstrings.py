"""`help()` is enough: public functions list their parameters with examples that run, and classes their contracts."""

import ast
import doctest
import inspect
import re
import shlex
import textwrap

import pytest

import studyrunner
from studyrunner import figures, numerics, plugin, testing
from studyrunner.plugin.base import KINDS
from studyrunner.plugin.registration import REGISTERED

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (studyrunner, figures, numerics, plugin, testing)
    for name in module.__all__
}
FUNCTIONS = [name for name, item in PUBLIC.items() if inspect.isfunction(item)]
CLASSES = {name: item for name, item in PUBLIC.items() if inspect.isclass(item) and "studyrunner" in item.__module__}
BASES = [
    name
    for name, cls in CLASSES.items()
    if vars(cls).get("kind") in KINDS or (inspect.isabstract(cls) and name.endswith(("Model", "Law")))
]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_lists_its_parameters_and_has_an_example(name):
    text = inspect.getdoc(PUBLIC[name])
    listed = re.findall(r"^    \**(\w+): ", text.partition("Args:\n")[2].partition("\n\n")[0], re.M)
    assert listed == list(inspect.signature(PUBLIC[name]).parameters)
    assert f"{name.rpartition('.')[2]}(" in text.partition("Example:")[2]


@pytest.fixture(scope="module")
def examples_folder(tmp_path_factory):
    """One for all examples, so that the results which several of them load are made once."""
    return tmp_path_factory.mktemp("examples")


@pytest.mark.end_to_end
@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_example_runs(name, cli, examples_folder, monkeypatch):
    monkeypatch.chdir(examples_folder)
    text = inspect.getdoc(PUBLIC[name])
    for command in re.findall(r"After `studyrunner (.*?)`:", text, re.S):
        cli(*shlex.split(command), "report=false", "workers=1")
    example = doctest.DocTestParser().get_doctest(text, {"__name__": __name__}, name, None, None)
    said = []
    failed, tried = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example, out=said.append)
    for key in [key for key, cls in REGISTERED.items() if cls.__module__ == __name__]:
        del REGISTERED[key]
    assert tried and not failed, "".join(said)


def members_of(cls):
    """The public methods that it adds, and the attributes that it declares or that its constructor sets."""
    (node,) = ast.parse(textwrap.dedent(inspect.getsource(cls))).body
    stored = [item for item in ast.walk(node) if isinstance(item, ast.Attribute) and isinstance(item.ctx, ast.Store)]
    names = {*vars(cls), *inspect.get_annotations(cls), *(item.attr for item in stored)}
    return {name for name in names if not name.startswith("_") and not hasattr(plugin.Plugin, name)} - {"kind"}


@pytest.mark.parametrize("name", BASES)
def test_a_base_class_names_all_its_members_in_its_docstring(name):
    cls = CLASSES[name]
    assert [
        member for member in members_of(cls) if not re.search(rf"`{member}\b|^ +{member}: ", cls.__doc__, re.M)
    ] == []


@pytest.mark.parametrize("name", CLASSES)
def test_no_class_keeps_part_of_its_contract_in_comments(name):
    assert "#:" not in inspect.getsource(CLASSES[name])
