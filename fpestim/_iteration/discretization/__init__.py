"""The operator as a map between arrays: values at the training states in, targets out.

    values --fit--> f --operator--> targets

The loop finds a fixed point of this map. Now and then the map itself is refreshed: the
approximator is retuned, or the states are simulated again. A ``Discretization`` alone owns the
states, the working approximator and what is cached about them.
"""
