"""What the commands share: reading arguments, and exit statuses."""

import argparse
import sys
from typing import Any, NoReturn

from sejax._support.messages import did_you_mean

FAILED, BAD_INPUT = 1, 2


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
            hint = did_you_mean(extras[0].partition("=")[0], flags).replace("'", "")
            hint = hint or f"See {self.prog} --help."
            self.error(f"Unknown argument {extras[0]!r}. {hint}")
        return parsed, extras

    def error(self, message: str) -> NoReturn:
        sys.exit(stop(f"error: {message}", BAD_INPUT))


def number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number.") from None
