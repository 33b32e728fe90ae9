"""Checking what users type against the annotated parameters that receive it."""

import contextlib
import inspect
import math
import numbers
import types
import typing
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from sejax.errors import InputError, unknown
from sejax.sweep import typed
from sejax.sweep.typed import normalise

_NOUNS = {
    int: "a whole number",
    float: "a finite number",
    bool: "true or false",
    str: "text",
    types.NoneType: "none",
}


def parameters(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """The parameters of a function or class, with their annotations evaluated where possible."""
    try:
        signature = inspect.signature(function, eval_str=True)
    except NameError:  # an annotation that only type checkers can see
        signature = inspect.signature(function)
    return dict(signature.parameters)


def check_fields(
    given: Mapping[str, Any], accepted: Iterable[inspect.Parameter], kind: str
) -> dict[str, Any]:
    """Match `given` to the parameters, ignoring case, and convert each value to its type."""
    known = {normalise(parameter.name): parameter for parameter in accepted}
    open_ended = any(parameter.kind is parameter.VAR_KEYWORD for parameter in known.values())
    checked = {}
    for key, value in given.items():
        parameter = known.get(normalise(key))
        if parameter is None and not open_ended:
            raise unknown(kind, key, known)
        if parameter is None:
            checked[key] = _plain(value)
        elif parameter.name in checked:
            raise InputError(f"{parameter.name} is set twice. Keep one.")
        else:
            checked[parameter.name] = convert(value, parameter.name, _annotation(parameter))
    return checked


def _annotation(parameter: inspect.Parameter) -> Any:
    if parameter.annotation is parameter.empty and parameter.default is not None:
        return type(parameter.default)
    return parameter.annotation


def convert(value: Any, name: str, annotation: Any) -> Any:
    is_union = typing.get_origin(annotation) in (typing.Union, types.UnionType)
    options = typing.get_args(annotation) if is_union else (annotation,)
    if float in options:  # ArrayLike takes 1 and true too, which would compile apart from 0.5
        options = tuple(option for option in options if option not in (bool, int))
        value = value if str in options else typed.parse_fraction(value)

    if isinstance(value, str) and str not in options and _NOUNS.keys() & set(options):
        parsed = typed.parse_scalar(value)  # as in instances = "3"
        value = value.strip() if isinstance(parsed, str) else parsed
    if int in options:
        typed.refuse_thousands(name, value)
    value = _plain(value)

    for option in options:
        if typing.get_origin(option) is typing.Literal:
            for choice in typing.get_args(option):
                if normalise(str(value)) == normalise(str(choice)):
                    return choice
            if not is_union:
                raise unknown(name, str(value), map(str, typing.get_args(option)))
        elif option in _NOUNS:
            with contextlib.suppress(TypeError, OverflowError):
                return _as(option, value)
    nouns = [_NOUNS[kind] for kind in options if kind in _NOUNS and kind is not types.NoneType]
    literals = (option for option in options if typing.get_origin(option) is typing.Literal)
    nouns += [repr(choice) for option in literals for choice in typing.get_args(option)]
    if all(option in _NOUNS for option in options) or (nouns and type(value) in _NOUNS):
        raise InputError(f"{name} must be {' or '.join(nouns)}, not {value!r:.100}.")
    return value  # a richer type, which its receiver checks


def _plain(value: Any) -> Any:
    if type(value) is list:
        return [_plain(typed.parse_fraction(item)) for item in value]
    return float(value) if isinstance(value, typed.Ambiguous) else value


def _as(kind: type, value: Any) -> Any:
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        if math.isfinite(value) and (kind is float or (kind is int and value % 1 == 0)):
            return float(value) if kind is float else math.floor(value)
    elif kind is not int and isinstance(value, kind):
        return value.strip() if isinstance(value, str) else value
    raise TypeError
