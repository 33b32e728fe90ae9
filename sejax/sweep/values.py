"""Values as people type them, converted to the annotated parameters that receive them."""

import contextlib
import inspect
import math
import numbers
import re
import types
import typing
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from sejax._support.messages import normalise, unknown
from sejax.errors import InputError

MAX_NESTING = 32

_WORDS = {"true": True, "false": False, "none": None, "null": None}
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([.,]\d{3})+")
_FRACTION = re.compile(r"\s*([+\N{MINUS SIGN}-]?\d{1,99})\s*/\s*([1-9]\d{0,99})\s*")

_NOUNS = {
    int: "a whole number",
    float: "a finite number",
    bool: "true or false",
    str: "text",
    types.NoneType: "none",
}


class Ambiguous(float):
    """A number such as 10.000. It will do as a fraction, but as a count it may mean 10000."""

    def __repr__(self) -> str:
        return f"{self:.3f}"


def parse_float(text: str) -> float:
    return Ambiguous(text) if _THOUSANDS.fullmatch(text) else float(text)


def parse_scalar(text: str) -> Any:
    """A number, true, false or none if the text spells one, and otherwise the text."""
    text = text.strip()
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    for parse in (int, parse_float):
        with contextlib.suppress(ValueError):
            return parse(text.replace("\N{MINUS SIGN}", "-"))
    return text.strip("'\"")


def parse_fraction(value: Any) -> Any:
    """A number for text such as 1/3. Call it only where no path can be meant."""
    match = _FRACTION.fullmatch(value) if isinstance(value, str) else None
    return int(match[1].replace("\N{MINUS SIGN}", "-")) / int(match[2]) if match else value


def refuse_thousands(name: str, value: Any) -> None:
    """Refuse a count with a dot or a comma that marks thousands in only some countries."""
    if isinstance(value, Ambiguous) or (isinstance(value, str) and _THOUSANDS.fullmatch(value)):
        text = str(value)
        raise InputError(
            f"{name} = {text} is ambiguous: the mark could separate thousands or decimals. "
            f"Write it without, as in {re.sub('[.,]', '', text)}."
        )


def check_nesting(value: Any) -> None:
    level = [value]
    for _ in range(MAX_NESTING):
        containers = [item for item in level if type(item) in (list, tuple, dict)]
        level = [x for item in containers for x in (item.values() if type(item) is dict else item)]
    if level:
        raise too_deep()


def too_deep() -> InputError:
    return InputError(f"Brackets nest too deeply: the limit is {MAX_NESTING} levels.")


def parse_bytes(size: float | str | None) -> int | None:
    if size is None:
        return None
    match = re.fullmatch(r"([\d.,]+)\s*([kmgt]?)(i?)b?", str(size).strip().lower())
    if match:
        number, prefix, binary = match.groups()
        if prefix in ("", "k", "m"):  # nobody means 1.500 GB as 1500 GB
            refuse_thousands("memory", number)
        with contextlib.suppress(ValueError, OverflowError):
            count = int(float(number) * (1024 if binary else 1000) ** " kmgt".index(prefix or " "))
            if count >= 1000:
                return count
    raise InputError(f"memory must be a size with its unit, such as 500MB or 4GB, not {size!r}.")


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
        value = value if str in options else parse_fraction(value)

    if isinstance(value, str) and str not in options and _NOUNS.keys() & set(options):
        parsed = parse_scalar(value)  # as in instances = "3"
        value = value.strip() if isinstance(parsed, str) else parsed
    if int in options:
        refuse_thousands(name, value)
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
        return [_plain(parse_fraction(item)) for item in value]
    return float(value) if isinstance(value, Ambiguous) else value


def _as(kind: type, value: Any) -> Any:
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        if math.isfinite(value) and (kind is float or (kind is int and value % 1 == 0)):
            return float(value) if kind is float else math.floor(value)
    elif kind is not int and isinstance(value, kind):
        return value.strip() if isinstance(value, str) else value
    raise TypeError


def check_settings(
    function: Callable[..., Any], given: Mapping[str, Any], skip: int = 0
) -> dict[str, Any]:
    """`given` as the keyword arguments of a function whose first `skip` are passed apart."""
    accepted = list(parameters(function).values())[skip:]
    settings = check_fields(given, accepted, "setting")
    for parameter in accepted:
        variadic = parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
        if parameter.default is parameter.empty and not variadic and parameter.name not in settings:
            raise InputError(f"The setting {parameter.name} has no default. Give it a value.")
    return settings


def defaults(function: Callable[..., Any], skip: int = 0) -> dict[str, Any]:
    listed = list(inspect.signature(function).parameters.values())[skip:]
    return {item.name: item.default for item in listed if item.default is not item.empty}
