"""Every public name explains its arguments and its result, and has an example that runs."""

import ast
import doctest
import inspect
import re

import pytest

import dcto_torch as dt
from dcto_torch import acquisition, examples

PUBLIC = {name: getattr(module, name) for module in (dt, acquisition, examples) for name in module.__all__}
# A user does not construct a result, and the last takes the arguments of `invert`.
WITHOUT_ARGUMENTS = {
    "Calibration",
    "Design",
    "ParetoBands",
    "Reliability",
    "Inversion",
    "InputError",
    "Inverter",
}


def written(thing):
    """From the source, since a dataclass with no docstring makes one up."""
    return ast.get_docstring(ast.parse(inspect.getsource(thing)).body[0]) or ""


@pytest.mark.parametrize("name", PUBLIC)
def test_it_explains_each_argument_and_its_result(name):
    thing = PUBLIC[name]
    text = written(thing) + inspect.cleandoc(thing.__init__.__doc__ or "")
    arguments = [] if name in WITHOUT_ARGUMENTS else inspect.signature(thing).parameters
    assert [each for each in arguments if not re.search(rf"^    {each}:", text, re.MULTILINE)] == []
    assert inspect.isclass(thing) or "\nReturns:\n" in text


@pytest.mark.parametrize("name", PUBLIC)
def test_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"dt": dt} | ({} if name in dt.__all__ else {name: PUBLIC[name]})
    example = doctest.DocTestParser().get_doctest(written(PUBLIC[name]), names, name, None, 0)
    assert example.examples and doctest.DocTestRunner().run(example).failed == 0
