"""The whole way from raw records to a list of targets."""

from daskseis.workflows.find.injection import inject_scatterers
from daskseis.workflows.find.scatterers import Findings, find_scatterers

__all__ = ["Findings", "find_scatterers", "inject_scatterers"]
