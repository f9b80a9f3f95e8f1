"""Problems with known answers, written as users write them. Each case returns its error."""

import numpy as np

CASES = {}


def case(function):
    CASES[function.__name__] = function
    return function


def off(found, true):
    """The largest error, relative to the largest true value."""
    return abs(np.ravel(found) - np.ravel(true)).max() / np.abs(true).max()
