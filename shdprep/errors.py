"""Faults that a user can mend. Each carries its exit code from the BIDS App draft."""

from collections.abc import Iterator
from contextlib import contextmanager


class ShdprepError(Exception):
    """A fault whose message is all that the user needs to see."""

    exit_code = 1


class InvalidBidsError(ShdprepError):
    exit_code = 16


class NoMatchError(ShdprepError):
    exit_code = 18


class UsageError(ShdprepError):
    exit_code = 64


class BadDataError(ShdprepError):
    exit_code = 65


class NoInputError(ShdprepError):
    exit_code = 66


class CannotCreateError(ShdprepError):
    exit_code = 73


class StorageError(ShdprepError):
    exit_code = 74


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put a file's name before the complaints of code that sees only its arrays."""
    try:
        yield
    except BadDataError as error:
        raise BadDataError(f"{source}: {error}") from None
