"""Holds the package against `released.txt`: what has been released stays, and may be added to."""

import inspect
import pkgutil
import re
from inspect import Parameter
from pathlib import Path

import bbc
import pytest

LINES = Path(__file__).with_name("released.txt").read_text().splitlines()
LISTING = [line for line in LINES if line and not line.startswith("#")]


def signature_of(parameters):
    return inspect.signature(eval(f"lambda {parameters}: None"))


def check_signature(released, current):
    """Every call that `released` takes must mean the same to `current`."""
    positions = list(current.parameters)
    for position, (name, old) in enumerate(released.parameters.items()):
        assert name in current.parameters, f"{name} is gone"
        new = current.parameters[name]
        assert new.kind == old.kind, f"{name} is no longer {old.kind.description}"
        assert old.kind == Parameter.KEYWORD_ONLY or positions.index(name) == position, f"{name} has moved"
        assert repr(new.default) == repr(old.default), f"{name} has another default"
    for name, new in current.parameters.items():
        is_optional = new.default is not Parameter.empty or new.kind in (
            Parameter.VAR_POSITIONAL,
            Parameter.VAR_KEYWORD,
        )
        assert name in released.parameters or is_optional, f"{name} is new and required"


def check_line(line):
    kind, path, name, listed = re.fullmatch(r"(\w+) ([\w.]+)\.(\w+)(?:\((.*)\))?", line).groups()
    owner = pkgutil.resolve_name(path)
    if kind == "attribute":
        assert hasattr(owner, name) or name in inspect.get_annotations(owner), f"{name} is gone"
        assert not callable(getattr(owner, name, None)), f"{name} is no longer an attribute"
        return
    assert hasattr(owner, name), f"{name} is gone"
    assert not inspect.ismodule(owner) or name in owner.__all__, f"{name} is not exported"
    item = getattr(owner, name)
    if kind == "class":
        assert issubclass(item, pkgutil.resolve_name(f"builtins.{listed}")), f"{name} is no longer a {listed}"
    else:
        # As read from its class, a method has `self` and a class method has no `cls`.
        check_signature(signature_of(listed), inspect.signature(item))


@pytest.mark.parametrize("line", LISTING, ids=lambda line: line.partition("(")[0])
def test_a_released_name_stays(line):
    check_line(line)


RELEASED = signature_of("rows, k=10, *, exact=True, threads=None")


@pytest.mark.parametrize(
    "parameters",
    ["rows, k=10, extra=0, *, exact=True, threads=None", "rows, k=10, *, threads=None, exact=True, **more"],
)
def test_additions_pass(parameters):
    check_signature(RELEASED, signature_of(parameters))


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ("vectors, k=10, *, exact=True, threads=None", "rows is gone"),
        ("rows, extra=0, k=10, *, exact=True, threads=None", "k has moved"),
        ("rows, *, k=10, exact=True, threads=None", "k is no longer positional or keyword"),
        ("rows, k=20, *, exact=True, threads=None", "k has another default"),
        ("rows, k, *, exact=True, threads=None", "k has another default"),
        ("rows, k=10, *, exact=True, threads=None, extra", "extra is new and required"),
    ],
)
def test_a_changed_signature_is_named(parameters, cause):
    with pytest.raises(AssertionError, match=cause):
        check_signature(RELEASED, signature_of(parameters))


@pytest.mark.parametrize(
    ("owner", "name", "replacement", "cause"),
    [
        (bbc.Index, "mine", None, "mine is gone"),
        (bbc.Index, "nlist", None, "nlist is gone"),
        (bbc.Index, "nlist", lambda self: 1, "nlist is no longer an attribute"),
        (bbc.Index, "open", lambda self, path, *, mmap=True, verify=False: None, "path has moved"),
        (bbc, "__all__", [], "is not exported"),
        (bbc, "FormatError", OSError, "no longer a ValueError"),
    ],
)
def test_a_changed_name_is_named(owner, name, replacement, cause, monkeypatch):
    if replacement is None:
        monkeypatch.delattr(owner, name)
    else:
        monkeypatch.setattr(owner, name, replacement)
    with pytest.raises(AssertionError, match=cause):
        for line in LISTING:
            check_line(line)
