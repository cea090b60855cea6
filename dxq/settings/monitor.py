"""What `dxq monitor` watches for."""

from dxq.settings.base import Options


class MonitorOptions(Options):
    """The rate of alarms, and how far ahead levels are set."""
