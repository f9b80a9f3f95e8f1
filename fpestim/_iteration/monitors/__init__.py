"""When to stop. A monitor is told of iterates and measurements, and touches nothing else."""
