"""What the commands share: reading arguments, and exit statuses."""

from __future__ import annotations

import argparse
import difflib
import sys
from typing import Any, NoReturn

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def stop(message: str, status: int) -> int:
    print(f"sejax: {message}", file=sys.stderr)
    return status


class Parser(argparse.ArgumentParser):
    """A parser whose errors take one line, and suggest what a misspelt word was meant to be."""

    def __init__(self, **options: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=formatter, **options)

    def parse_known_args(self, *arguments: Any, **options: Any) -> Any:
        parsed, extras = super().parse_known_args(*arguments, **options)
        if extras:
            flags = [flag for action in self._actions for flag in action.option_strings]
            nearest = difflib.get_close_matches(extras[0].partition("=")[0], flags, n=1)
            hint = f"Did you mean {nearest[0]}?" if nearest else f"See {self.prog} --help."
            self.error(f"Unknown argument {extras[0]!r}. {hint}")
        return parsed, extras

    def error(self, message: str) -> NoReturn:
        sys.exit(stop(f"error: {message}", BAD_INPUT))


def number(text: str) -> float:
    """Any number, so that 1e5 can count episodes. The specification checks its kind."""
    try:
        return int(text) if text.strip().isdecimal() else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number.") from None
