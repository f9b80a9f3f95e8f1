"""The solvers behind the literals in lecture_values.py. They use NumPy and SciPy only.

    python references.py [NAME ...]

Each takes a fineness n, and returns test states X with values V, controls Y or both. It is run at
n = 1 and at n = 2, which halves every step and widens the range that stands for the whole line.
The finer answer is printed, with the largest move relative to the largest entry of its column.
"""

import itertools
import sys
import time

import numpy as np
from scipy import interpolate, optimize, signal, stats

SOLVERS = {}


def reference(function):
    SOLVERS[function.__name__] = function
    return function


def iterate(step, f, tol=1e-10):
    for _ in range(5000):
        f, last = step(f), f
        if abs(f - last).max() < tol:
            return f
    raise RuntimeError("no convergence")


def pairs(first, second):
    return np.array(list(itertools.product(first, second)), float)


def line(x, knots, values):
    """Linear interpolation, continued to the right along the last piece."""
    slope = (values[-1] - values[-2]) / (knots[-1] - knots[-2])
    return np.interp(x, knots, values) + slope * np.maximum(x - knots[-1], 0)


def normal_weights(grid, mean, std):
    """The trapezoid rule for a normal law on an even grid, with a row for each mean."""
    weights = np.exp(-0.5 * ((grid - np.asarray(mean)[..., None]) / std) ** 2)
    return weights / weights.sum(-1, keepdims=True)


def expect(f, step, mean, std):
    """E f(x + eps) on an even grid, for a normal eps. Beyond the grid f is constant."""
    reach = int((abs(mean) + 8 * std) / step)
    weights = normal_weights(step * np.arange(-reach, reach + 1), mean, std)
    return signal.fftconvolve(np.pad(f, reach, "edge"), weights[::-1], "valid")


def legendre(n, low, high):
    nodes, weights = np.polynomial.legendre.leggauss(n)
    return low + (high - low) * (nodes + 1) / 2, (high - low) * weights / 2


@reference
def WorkingHousehold(n):
    """Endogenous grids."""
    wage = np.array([[0.4], [1.0], [1.8]])
    P = np.array([[0.8, 0.2, 0], [0.1, 0.8, 0.1], [0, 0.2, 0.8]])
    a = -1 + 50 * n * np.linspace(0, 1, 10000 * n) ** 3

    def spending(saving):
        left = 1.03 * a - saving
        return np.maximum(left, (left + wage) / 2)

    def step(saving):
        c = 1 / (0.95 * 1.03 * P @ (1 / spending(saving)))
        before = (a + c - np.maximum(wage - c, 0)) / 1.03
        return np.array([line(a, knots, a) for knots in before])

    saving = iterate(step, np.full((3, len(a)), -1.0))
    hours = np.maximum(1 - spending(saving) / wage, 0)
    assets = [-1, -0.8, 0, 3, 12]
    Y = [[np.interp(x, a, y[j]) for y in (saving, hours)] for x in assets for j in range(3)]
    return dict(X=pairs(assets, wage[:, 0]), Y=Y)


@reference
def PersistentIncome(n):
    """Endogenous grids, with the trapezoid rule in log income."""
    z = np.arange(-100 * n - 20 * (n - 1), 100 * n + 20 * (n - 1) + 1) * 0.01 / n
    a, P = 15 * n * np.linspace(0, 1, 600 * n) ** 3, normal_weights(z, 0.8 * z, 0.1)
    cash = 1.02 * a + np.exp(z)[:, None]

    def consume(m, c):
        return m - line(m, a + c, a)

    def step(c):
        later = np.array([consume(m, row) for m, row in zip(cash, c)])
        return (0.94 * 1.02 * P @ later**-2) ** -0.5

    c = iterate(step, np.exp(z)[:, None] + 0.1 * a, 1e-8)
    X = pairs([0.7, 1.0, 1.3, 2.0, 4.0], [-0.3, 0, 0.3])
    return dict(X=X, Y=[[consume(m, c[abs(z - s).argmin()])] for m, s in X])


@reference
def CreditCard(n):
    """Endogenous grids, with a knot on each side of zero; then the policy's value."""
    income, P = np.array([[0.6], [1.3]]), np.array([[0.7, 0.3], [0.15, 0.85]])
    b = np.r_[np.linspace(-1, 0, 4000 * n), 10 * n * np.linspace(0, 1, 8000 * n) ** 2]
    R = np.where(np.arange(len(b)) < 4000 * n, 1.12, 1.02)
    a = R * b

    def step(c):
        today = (0.93 * R * (P @ c**-2)) ** -0.5
        return a + income - [line(a, knots, b) for knots in b + today - income]

    c = iterate(step, a + income + 1)
    saved = a + income - c
    later = saved * np.where(saved < 0, 1.12, 1.02)

    def evaluate(V):
        return -1 / c + 0.93 * np.array([np.interp(x, a, v) for x, v in zip(later, P @ V)])

    V, wealth = iterate(evaluate, 0 * c), [-1.1, -0.8, -0.4, 0, 0.3, 1, 4]
    return dict(
        X=pairs(wealth, income[:, 0]),
        V=[np.interp(x, a, row) for x in wealth for row in V],
        Y=[[np.interp(x, a, row)] for x in wealth for row in c],
    )


@reference
def Portfolio(n):
    """Endogenous grids, with a Newton step on the share at each iteration."""
    a = 1e-9 + 100 * n * np.linspace(0, 1, 1200 * n) ** 3
    eps = 0.04 + 0.18 * np.linspace(-7, 7, 100 * n + 1)
    weights, excess = normal_weights(eps, 0.04, 0.18), np.exp(eps) - 1.02

    def step(policy):
        c, share = policy

        def marginal(share):
            cash = a[:, None] * (1.02 + share[:, None] * excess) + 1
            return (cash - line(cash, a + c, a)) ** -5 * weights

        here = marginal(share)
        gain = here @ excess
        slope = np.minimum((marginal(share + 1e-3) @ excess - gain) / 1e-3, -1e-300)
        c = (0.9 * (1.02 * here.sum(1) + share * gain)) ** -0.2
        return np.array([c, np.clip(share - gain / slope, 0, 1)])

    c, share = iterate(step, np.array([1 + 0.05 * a, 0.5 + 0 * a]), 1e-7)
    X = np.array([[1.5], [2.5], [4], [8], [12], [16]])
    return dict(X=X, Y=np.hstack([np.interp(X, a + c, c), np.interp(X, a + c, share)]))


@reference
def IrreversibleFirm(n):
    """The worth of one more unit of capital, by recursion along k, 0.9 k, 0.81 k, ..."""
    z = np.linspace(-1.5 - 0.3 * n, 1.5 + 0.3 * n, 400 * n + 1)
    P = normal_weights(z, 0.8 * z, 0.15)

    def worth(k, today):
        q = np.ones_like(z)
        for capital in k * 0.9 ** np.arange(80 * n, -1, -1):
            payoff = 0.95 * (0.15 * np.exp(z) * capital**-0.4 + 0.9 * np.minimum(q, 1))
            q = P @ payoff
        return normal_weights(z, 0.8 * today, 0.15) @ payoff

    target = {s: optimize.brentq(lambda k, s=s: worth(k, s) - 1, 0.05, 10) for s in (-0.4, 0, 0.4)}
    X = pairs([0.4, 0.8, 1.5, 3], target)
    return dict(X=X, Y=[[max(target[s] - 0.9 * k, 0)] for k, s in X])


@reference
def Subsistence(n):
    """Endogenous grids, geometric from the edge; then the sum of utility along each path."""

    def goods(k):
        return k**0.33 + 0.9 * k

    edge = optimize.brentq(lambda k: goods(k) - k - 0.5, 0.01, 1, xtol=1e-15)
    k = edge + np.geomspace(1e-6 / n, 10 * n, 5000 * n)

    def step(surplus):
        today = surplus / (0.95 * (0.33 * k**-0.67 + 0.9))
        return line(goods(k), np.r_[edge + 0.5, k + today + 0.5], np.r_[0, today])

    surplus = iterate(step, goods(k) - 0.5 - edge, 1e-13)
    X = np.array([[0.14], [0.16], [0.25], [0.5], [1], [3], [4.5]])
    V, x = 0, X[:, 0]
    for t in range(600):
        extra = np.interp(x, k, surplus)
        V, x = V + 0.95**t * np.log(extra), goods(x) - 0.5 - extra
    return dict(X=X, V=V, Y=0.5 + np.interp(X, k, surplus))


@reference
def OptionToInvest(n):
    """Value iteration on an even grid."""
    h = 0.002 / n
    x = np.arange(-6 - 2 * n, 3 + n, h)
    payoff = np.exp(x) - 1
    V = iterate(lambda V: np.maximum(payoff, 0.92 * expect(V, h, 0, 0.2)), 0 * x)
    points = np.array([-1, -0.5, 0, 0.2, 0.35, 0.6, 0.9])
    wait, build = np.interp(points, x, 0.92 * expect(V, h, 0, 0.2)), np.exp(points) - 1
    return dict(X=pairs(points, [0]), V=np.maximum(wait, build), Y=(build > wait)[:, None])


@reference
def Career(n):
    """The values of a new job and a new life: exact over jobs, by midpoints over careers."""
    X = pairs([1, 3, 4.4, 4.9], [0.5, 3, 4.8])
    career = np.r_[X[:, 0], (np.arange(2000 * n) + 0.5) * 5 / (2000 * n)]

    def step(values):
        other = np.maximum(values[:-1], values[-1])
        cut = np.clip(0.05 * other - career, 0, 5)
        mean = (cut * other + (5 - cut) * (career + (5 + cut) / 2) / 0.05) / 5
        return np.r_[career + 2.5 + 0.95 * mean, 5 + 0.95 * mean[len(X) :].mean()]

    values = iterate(step, np.zeros(len(career) + 1))
    Q = np.column_stack([X.sum(1) / 0.05, values[: len(X)], np.full(len(X), values[-1])])
    Q[:, 0] = X.sum(1) + 0.95 * Q.max(1)
    assert np.diff(np.sort(Q))[:, -1].min() > 0.1, "a test state is near a tie"
    return dict(X=X, V=Q.max(1), Y=Q.argmax(1)[:, None])


@reference
def DefaultableBond(n):
    """Nyström's method above the threshold."""
    z, weights = legendre(150 * n, -0.4, 1.5 + 0.5 * n)

    def parts(x):
        K = 0.95 * stats.norm.pdf(z, 0.9 * x[:, None], 0.1) * weights
        return K, 0.06 * K.sum(1) + 0.95 * 0.4 * stats.norm.cdf(-0.4, 0.9 * x, 0.1)

    K, paid = parts(z)
    price = np.linalg.solve(np.eye(len(z)) - K, paid)
    x = np.array([-0.38, -0.3, -0.2, 0, 0.3, 0.6])
    K, paid = parts(x)
    return dict(X=x[:, None], Y=(paid + K @ price)[:, None])


@reference
def Shop(n):
    """Value iteration on the 26 stocks: there is no grid to refine."""
    stock, demand, p = np.arange(26), np.arange(11), stats.binom.pmf(np.arange(11), 10, 0.25)
    left = np.maximum(stock[:, None] - demand, 0)
    reward = ((stock[:, None] - left) @ p - 0.02 * stock)[:, None] - 0.2 * stock - 2 * (stock > 0)
    reward[stock[:, None] + stock > 25] = -np.inf
    later = np.minimum(left[:, None] + stock[:, None], 25)
    V = iterate(lambda V: (reward + 0.98 * V[later] @ p).max(1), np.zeros(26), 1e-9 / 100**n)
    x = [0, 1, 2, 3, 5, 8, 12, 18, 25]
    return dict(X=np.c_[x], V=V[x])


@reference
def Warehouse(n):
    """Value iteration on W = cost + stock. G is the cost of starting from each level."""
    h = 0.004 / n
    y = np.arange(-10 - 10 * n, 40 + 10 * n, h)
    z = (y - 5) / 1.5
    flow = y + 0.5 * (y - 5) + 4.5 * 1.5 * (stats.norm.pdf(z) - z * stats.norm.sf(z))

    def level(W):
        return flow + 0.95 * (expect(W, h, -5, 1.5) - (y - 5))

    def step(W):
        G = level(W)
        return np.minimum(G, 10 + np.minimum.accumulate(G[::-1])[::-1])

    G = interpolate.CubicSpline(y, level(iterate(step, 0 * y)))
    S = min(G.derivative().roots(extrapolate=False), key=G)
    x = np.array([-5, -2, 0, 1.5, 5, 8, 12, 20])
    order = (x < S) & (G(x) > 10 + G(S))
    assert abs(G(x) - 10 - G(S)).min() > 1, "a test state is near the reorder point"
    V = x - np.where(order, 10 + G(S), G(x))
    return dict(X=x[:, None], V=V, Y=np.where(order, S - x, 0)[:, None])


@reference
def Storage(n):
    """Endogenous grids, with the trapezoid rule over harvests."""
    s = 2 * n * np.linspace(0, 1, 800 * n) ** 2
    harvest = 1 + 0.15 * np.linspace(-7, 7, 700 * n + 1)
    weights, supply = normal_weights(harvest, 1, 0.15), 0.95 * s[:, None] + harvest

    def store(x, price):
        return line(x, s + (3 - price) / 2, s)

    def step(price):
        return 0.97 * 0.95 * (3 - 2 * (supply - store(supply, price))) @ weights

    X = np.array([[0.6], [0.9], [1.0], [1.05], [1.1], [1.25], [1.5], [2.0]])
    return dict(X=X, Y=store(X, iterate(step, 1 / (1 + s), 1e-9)))


@reference
def Deadline(n):
    """Backward induction by endogenous grids: the problem is concave."""
    h = 0.001 / n
    y = h * np.arange(-(3000 + 1000 * n) * n, (3000 + 1000 * n) * n)
    V = -2 * np.maximum(1 - y, 0)
    for _ in range(8):
        W = 0.97 * expect(V, h, 0, 0.1)
        effort = np.gradient(W, h) / 10
        before = y - effort
        V = np.interp(y, before, W - 5 * effort**2)
    x = np.array([-0.5, -0.2, 0, 0.3, 0.6, 1, 1.4])
    return dict(X=x[:, None], V=np.interp(x, y, V), Y=np.interp(x, before, effort)[:, None])


@reference
def dispersal(n):
    """Nyström's method."""
    t, weights = legendre(300 * n, 0, 1)

    def spread(f, x=t):
        return stats.norm.pdf(x[:, None], t, 0.02) @ (weights * 1.5 * f / (1 + 0.5 * f))

    x = np.array([0, 0.01, 0.03, 0.06, 0.1, 0.2, 0.5])
    return dict(X=x[:, None], V=spread(iterate(spread, np.ones_like(t)), x))


def move(coarse, fine):
    coarse, fine = np.asarray(coarse, float), np.asarray(fine, float)
    return (abs(coarse - fine).max(0) / abs(fine).max(0)).max()


if __name__ == "__main__":
    for name in sys.argv[1:] or SOLVERS:
        start = time.process_time()
        coarse, fine = SOLVERS[name](1), SOLVERS[name](2)
        moved = max(move(coarse[key], fine[key]) for key in fine if key != "X")
        print(f"{name}: moved by {moved:.1e}, in {time.process_time() - start:.1f} s")
        for key, values in fine.items():
            print(f"    {key}={np.asarray(values, float).round(7).tolist()}", flush=True)
