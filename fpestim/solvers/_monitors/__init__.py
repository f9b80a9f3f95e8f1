"""When to stop. A monitor is told of iterates and measurements, and touches nothing else."""

from ._monitor import Entry, Monitor, Progress, Verdict
from ._noisy import NoisyMonitor

__all__ = ["Entry", "Monitor", "NoisyMonitor", "Progress", "Verdict"]
