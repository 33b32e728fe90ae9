"""Values as people type them, in a flag, a setting or a sweep file."""

import contextlib
import re
from typing import Any

from sejax.errors import InputError

MAX_NESTING = 32

_WORDS = {"true": True, "false": False, "none": None, "null": None}
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([.,]\d{3})+")
_FRACTION = re.compile(r"\s*([+\N{MINUS SIGN}-]?\d{1,99})\s*/\s*([1-9]\d{0,99})\s*")


class Ambiguous(float):
    """A number such as 10.000. It will do as a fraction, but as a count it may mean 10000."""

    def __repr__(self) -> str:
        return f"{self:.3f}"


def normalise(name: str) -> str:
    return name.strip().lower().replace("-", "_")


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


def format_bytes(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"
