"""The kinds of argument that the commands take."""

import argparse
import math
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from shdprep.errors import UsageError

Add = Callable[..., None]


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(UsageError.exit_code, f"{self.prog}: {message}\nSee {self.prog} --help.\n")


def absolute_path(text: str) -> Path:
    """Links are not followed: a DataLad file's name is in the link."""
    return Path(os.path.abspath(os.path.expanduser(text)))


def number(kind: type, lowest: float, highest: float = sys.maxsize) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not lowest <= value <= highest:
            noun = "a whole number" if kind is int else "a number"
            limit = f" to {highest:g}" if highest < sys.maxsize else " up"
            raise argparse.ArgumentTypeError(f"{text!r} is not {noun} from {lowest:g}{limit}")
        return value

    return convert
