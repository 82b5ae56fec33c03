"""Every call that release 0.1.0 accepted is still accepted, and means the same by default."""

from inspect import Parameter, signature

import pytest

from tests.release import signatures
from tests.release.archives import record

BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
BY_NAME = ("POSITIONAL_OR_KEYWORD", "KEYWORD_ONLY")
# No release promises which experiment a campaign asks for. A saved one keeps its rule.
NEW_DEFAULTS = {("dt.Campaign", "rule"): ["'knowledge'"]}


@pytest.mark.parametrize("root", record("names"))
def test_every_released_name_is_still_exported(root):
    module, names = signatures.MODULES[root], record("names")[root]
    assert [name for name in names if name not in module.__all__ or not hasattr(module, name)] == []


@pytest.mark.parametrize("path", record("signatures"))
def test_a_released_call_is_still_accepted_with_the_same_defaults(path):
    released, function = record("signatures")[path], signatures.find(path)
    today = signatures.parameters(function)
    by_name = {name: (kind, default) for name, kind, *default in today}
    for position, (name, kind, *default) in enumerate(released):
        if kind.startswith("VAR_"):
            assert kind in [each[1] for each in today]
            continue
        assert name in by_name
        if kind in BY_POSITION:
            assert (today[position][0], today[position][1] in BY_POSITION) == (name, True)
        if kind in BY_NAME:
            assert by_name[name][0] in BY_NAME, name
        if default:
            assert by_name[name][1] == NEW_DEFAULTS.get((path, name), default), name
    required = {
        name
        for name, each in signature(function).parameters.items()
        if each.default is each.empty and each.kind not in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
    }
    assert required <= {name for name, _, *default in released if not default}
