"""What daskseis raises and warns with."""

import warnings


class DaskseisError(ValueError):
    """Input that cannot give a right answer. The message names the cause and what to do."""


class DaskseisWarning(UserWarning):
    """Input that was used, but that deserves a look."""


def warn(message: str) -> None:
    """Issue a `DaskseisWarning`."""
    warnings.warn(message, DaskseisWarning, stacklevel=3)
