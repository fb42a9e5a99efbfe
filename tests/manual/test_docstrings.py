"""`help()` names every argument of a public function, and has an example."""

import inspect
import re

import pytest

import vpp_pypsa as vpp

BUILT_BY_USERS = (vpp.Operator, vpp.Site)  # the other classes come from functions
# Feeder's methods serve the bidding methods, and the API page lists none of them.
WITH_PUBLIC_METHODS = (vpp.Bid, vpp.Schedule, vpp.Operator)


def public_callables():
    functions = [getattr(vpp, name) for name in vpp.__all__]
    methods = [
        member
        for owner in WITH_PUBLIC_METHODS
        for name, member in vars(owner).items()
        if not name.startswith("_")
    ]
    return [*filter(inspect.isfunction, functions + methods), *BUILT_BY_USERS]


def documented_arguments(text):
    section = re.search(r"^Parameters\n-+\n(.*?)(?=^\w[\w ]*\n-+$|\Z)", text, re.S | re.M)
    entries = re.findall(r"^(\S[^:\n]*).*\n +\S", section[1] if section else "", re.M)
    return {name.strip(" *\\") for entry in entries for name in entry.split(",")}


@pytest.mark.parametrize("function", public_callables(), ids=lambda f: f.__qualname__)
def test_a_docstring_gives_every_argument_and_an_example(function):
    text = inspect.getdoc(function)
    assert documented_arguments(text) == set(inspect.signature(function).parameters) - {"self"}
    assert ">>> " in text
