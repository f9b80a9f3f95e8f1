"""When to stop. A monitor is told of iterates and measurements, and touches nothing else."""

from .monitor import Monitor, Verdict
from .noisy import NoisyMonitor
