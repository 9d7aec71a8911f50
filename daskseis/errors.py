"""What daskseis raises and warns with."""

import contextlib
import sys
import warnings


class DaskseisError(ValueError):
    """Input that cannot give a right answer. The message names the cause and what to do."""


class DaskseisWarning(UserWarning):
    """Input that was used, but that deserves a look."""


def warn(message: str) -> None:
    """Issue a `DaskseisWarning`. From a task on a cluster it reaches the client too."""
    if (distributed := sys.modules.get("distributed")) is not None:
        with contextlib.suppress(ValueError):  # This is no worker's task.
            distributed.get_worker()
            return distributed.warn(message, DaskseisWarning)
    warnings.warn(message, DaskseisWarning, stacklevel=3)
