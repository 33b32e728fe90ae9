"""Reading a sweep file, however it was saved."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from sejax.errors import InputError
from sejax.formats import SUFFIXES
from sejax.sweep import typed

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
    typed.check_nesting(table)
    return table


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text, parse_float=typed.parse_float)
    except RecursionError:
        raise typed.too_deep() from None
    except ValueError as error:
        # Escapes reveal the curly quotes of pasted text.
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1 if number else -1][:100]
        raise InputError(f"This is not valid TOML: {error}. The line reads {line!a}.") from None


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in content[:2]:  # UTF-16 without its mark: a TOML file starts with an ASCII character
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    try:
        return re.sub(r"\r+\n?", "\n", content.decode(encoding))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"Line {line} is not valid text. Save the file as UTF-8.") from None
