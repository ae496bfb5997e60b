"""A program that was written against a release keeps working."""

import json

import pytest
from interface import interface
from support import ROOT

RELEASED = json.loads((ROOT / "tests" / "stored" / "interface.json").read_text())


def accepts_every_call(now, released):
    """The old parameters keep their names, places and defaults, and new ones are optional."""
    positional = lambda listed: [each.strip("=") for each in listed if not each.startswith("*")]
    names = lambda listed: {each.strip("*=") for each in listed}
    required = lambda listed: names(each for each in listed if not each.endswith("="))
    return (
        positional(now)[: len(positional(released))] == positional(released)
        and names(released) <= names(now)
        and required(now) <= required(released)
    )


def test_every_released_name_takes_the_calls_that_it_took():
    now = interface()
    assert RELEASED.keys() - now.keys() == set()
    called = {name: listed for name, listed in RELEASED.items() if listed is not None}
    assert [name for name in called if not accepts_every_call(now[name], called[name])] == []


def test_nothing_becomes_public_by_accident():
    assert interface() == RELEASED, "If it is meant, store the output of tests/interface.py."


@pytest.mark.parametrize(
    "now", [["b", "a", "*c="], ["a", "b="], ["a", "b", "*c="], ["a", "b=", "*c=", "*d"]]
)
def test_a_break_is_noticed(now):
    assert not accepts_every_call(now, ["a", "b=", "*c="])
    assert accepts_every_call(["a", "b=", "c=", "*d="], ["a", "b=", "*c="])
