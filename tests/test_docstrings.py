"""Every public name has a docstring that describes its arguments, and whose example is right."""

import dataclasses
import doctest
import inspect
import re

import jax
import numpy as np
import pytest

import sejax

PACKAGES = [
    sejax,
    *(found for name in sejax.__all__ if inspect.ismodule(found := getattr(sejax, name))),
]


def members(kind):
    """Its public methods and properties. An override needs no docstring of its own."""
    for base in kind.__mro__:
        for name, member in vars(base).items():
            is_new = not any(hasattr(parent, name) for parent in base.__bases__)
            is_code = callable(member) or isinstance(member, property | classmethod)
            if base.__module__.startswith("sejax") and is_new and is_code and name[0] != "_":
                yield f"{base.__name__}.{name}", getattr(base, name)


NAMES = {
    name: found
    for package in PACKAGES
    for name in package.__all__
    if callable(found := getattr(package, name))
}
PUBLIC = NAMES | dict(x for kind in NAMES.values() if inspect.isclass(kind) for x in members(kind))
EXAMPLES = [name for name, found in PUBLIC.items() if ">>>" in (found.__doc__ or "")]


def arguments(found):
    if isinstance(found, property) or (inspect.isclass(found) and issubclass(found, Warning)):
        return []
    if hasattr(found, "_fields"):
        return [*found._fields, *getattr(found, "_extras", ())]
    names = inspect.signature(found).parameters
    return [name for name in names if name != "self" and name[0] != "_"]


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_is_described(name):
    text = inspect.cleandoc(PUBLIC[name].__doc__ or "")
    assert text.partition("\n\n")[0].endswith(".")
    described = re.findall(r"^    \*{0,2}(\w+): \S", text, re.MULTILINE)
    assert set(arguments(PUBLIC[name])) <= set(described)
    assert name in EXAMPLES or name not in NAMES


def run_example(name):
    names = {"sejax": sejax, "jax": jax, "jnp": jax.numpy, "np": np, "dataclasses": dataclasses}
    text = inspect.cleandoc(PUBLIC[name].__doc__)
    example = doctest.DocTestParser().get_doctest(text, names, name, None, None)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert attempted and not failed


@pytest.mark.slow
def test_every_example(tmp_path, monkeypatch, subtests):
    monkeypatch.chdir(tmp_path)
    for name in dict.fromkeys(["run_sweep", *EXAMPLES]):  # the others read that one's folder
        with subtests.test(name):
            run_example(name)
