"""The one exception that bad input raises, and the one warning."""


class InputError(ValueError):
    """A picture, file or setting that cannot be used. The message names the cause."""


class RestorationWarning(UserWarning):
    """The result holds less than was asked for, or an input was corrected."""


def require(condition: object, message: str) -> None:
    """Raise `InputError(message)` unless `condition` holds."""
    if not condition:
        raise InputError(message)


def first_line(error: BaseException) -> str:
    """A library's error, short enough to quote in a message."""
    lines = str(error).strip().splitlines()
    return lines[0][:200] if lines else type(error).__name__


def missing_library(error: ImportError) -> str:
    """What to say when a file needs a library that cannot be imported."""
    return f"it needs the library {error.name}, which cannot be imported ({first_line(error)})"
