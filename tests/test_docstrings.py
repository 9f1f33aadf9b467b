"""Each method's docstring stands alone: it lists every argument, and has an example that runs."""

import doctest
import inspect
import re
import typing

import pytest

import torch_cminimax as cm

METHODS = [
    found
    for name in cm.optim.__all__
    if issubclass(found := getattr(cm.optim, name), cm.ContinualOptimizer)
    and found is not cm.ContinualOptimizer
]
each_method = pytest.mark.parametrize("method", METHODS, ids=lambda method: method.__name__)


def arguments(method):
    for name, parameter in inspect.signature(method).parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            (options,) = typing.get_args(parameter.annotation)
            yield from options.__annotations__
        else:
            yield name


@pytest.mark.parametrize(
    "package", ["optim", "losses", "problems", "estimators", "lightning", "data", "cli", ""]
)
def test_every_public_class_and_function_has_a_docstring_for_the_reference(package):
    module = getattr(cm, package) if package else cm
    assert [
        name for name in module.__all__ if callable(found := getattr(module, name)) and not found.__doc__
    ] == []


@each_method
def test_the_example_prints_what_it_shows(method):
    example = doctest.DocTestParser().get_doctest(method.__doc__, {}, method.__name__, None, None)
    assert any(line.want for line in example.examples), "The docstring has no example with a result."
    assert doctest.DocTestRunner().run(example).failed == 0


@each_method
def test_every_argument_is_listed(method):
    section = re.search(r"^Args:\n((?:    .*\n)+)", inspect.cleandoc(method.__doc__) + "\n", re.MULTILINE)
    listed = ", ".join(re.findall(r"^    (\w[\w, ]*):", section[1], re.MULTILINE)).split(", ")
    assert set(listed) == set(arguments(method))
