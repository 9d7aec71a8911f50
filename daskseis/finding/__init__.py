"""The whole way from raw records to a list of targets."""

from daskseis.finding.scatterers import Findings, find_scatterers

__all__ = ["Findings", "find_scatterers"]
