"""Group forming: equal and adaptive weights on lines and strips of single sensors."""

from daskseis.grouping.forming import group_form, group_weights
from daskseis.grouping.quality import group_errors

__all__ = ["group_errors", "group_form", "group_weights"]
