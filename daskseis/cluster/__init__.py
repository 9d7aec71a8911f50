"""Long jobs: results that are stored block by block and resumed, on threads or on any Dask cluster."""

from daskseis.cluster.estimates import Estimate, estimate
from daskseis.cluster.progress import Status, status
from daskseis.cluster.storing import store

__all__ = ["Estimate", "Status", "estimate", "status", "store"]
