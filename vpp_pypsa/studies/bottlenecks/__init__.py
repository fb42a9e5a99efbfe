"""What holds a bid back, and what it is worth to ease."""

from vpp_pypsa.studies.bottlenecks.table import bottlenecks

__all__ = ["bottlenecks"]
