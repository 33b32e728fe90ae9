"""Reading a sweep file, however it was saved."""

import re
import tomllib
from pathlib import Path
from typing import Any

from sejax._files import encoding_of
from sejax.errors import InputError
from sejax.formats import SUFFIXES
from sejax.parsing import values

_MAX_BYTES = 2**22
_STRING_OR_COMMENT = (
    r'"""(?:\\.|[^\\])*?"""|' + r"'''.*?'''|" + r""""(?:\\.|[^\\"\n])*"|'[^'\n]*'|#[^\n]*"""
)
# Text that is pasted from a web page or a PDF has spaces that TOML does not know.
_ODD_SPACE = re.compile(rf"({_STRING_OR_COMMENT})|[^\S\n]|[\u200b\u2060\ufeff]", re.DOTALL)


def read_toml(path: Path) -> dict[str, Any]:
    with path.open("rb") as stream:
        content = stream.read(_MAX_BYTES + 1)
    if (
        len(content) > _MAX_BYTES
        or content.startswith(b"PK\3\4")
        or path.suffix.lower() in SUFFIXES
    ):
        raise InputError("This is not a TOML sweep file. To sweep a game file, use --game.")
    table = _parse(_ODD_SPACE.sub(lambda match: match[1] or " ", _decode(content)))
    values.check_nesting(table)
    return table


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text, parse_float=values.parse_float)
    except RecursionError:
        raise values.too_deep() from None
    except ValueError as error:
        # Escapes reveal the curly quotes of pasted text.
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1 if number else -1][:100]
        raise InputError(f"This is not valid TOML: {error}. The line reads {line!a}.") from None


def _decode(content: bytes) -> str:
    try:
        return re.sub(r"\r+\n?", "\n", content.decode(encoding_of(content) or "utf-8"))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"Line {line} is not valid text. Save the file as UTF-8.") from None
