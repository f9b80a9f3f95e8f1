"""How to get from one iterate to the next: the plain step, or a safeguarded faster one."""
