"""Choosing and refining the parts that the user left open.

``driver`` has the one loop. A *method* solves a scheme and estimates its error: ``fixed_point``,
``horizon``, and the projection's. A *strategy* proposes the next scheme: it refines by the
rules of ``refinement`` and ``family``, and for a fixed point ``recovery`` finds a first solution.
"""
