from . import plot as plot
from .errors import DaskseisError as DaskseisError
from .errors import DaskseisWarning as DaskseisWarning
from .survey import as_survey as as_survey
from .survey import from_arrays as from_arrays

__version__: str
