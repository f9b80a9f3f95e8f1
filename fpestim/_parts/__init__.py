"""The parts of a solve: their defaults, their working copies, and what each can do."""
