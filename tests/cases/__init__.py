"""Problems with known answers, written as users write them. Each case returns its error."""

import numpy as np

from fpestim import FixedPointSolver

CASES = {}


def case(function):
    CASES[function.__name__] = function
    return function


def off(found, true):
    """The largest error, relative to the largest true value."""
    return abs(np.ravel(found) - np.ravel(true)).max() / np.abs(true).max()


def solve(model):
    return FixedPointSolver(model, random_state=0).fit()


def points(rows, *chains):
    """Test states. The last columns are given as indices into the chains' values."""
    X = np.array(rows, float)
    for column, chain in enumerate(chains, -len(chains)):
        X[:, column] = np.ravel(chain.values)[X[:, column].astype(int)]
    return X


def worst(*errors):
    """Unlike max, this keeps a NaN."""
    return np.max(errors)


def off_by_column(found, true):
    return worst(*(off(f, t) for f, t in zip(np.transpose(found), np.transpose(true), strict=True)))


def worst_ratio(found, true):
    return abs(np.ravel(found) / np.ravel(true) - 1).max()
