"""Each approximator as an ordinary regressor, on the diabetes data that scikit-learn ships."""

import matplotlib.pyplot as plt
from sklearn.datasets import load_diabetes
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

from fpestim import (
    ChebyshevCollocation,
    CoregionalizedKernelRidge,
    LassoProjection,
    PEARegression,
    SplineCollocation,
)
from fpestim.bases import MonomialBasis
from fpestim.kernels import ArcSine

X_train, X_test, y_train, y_test = train_test_split(*load_diabetes(return_X_y=True), random_state=1)
linear = LinearRegression().fit(X_train, y_train).score(X_test, y_test)
print(f"{'LinearRegression':26} R² = {linear:.3f}")

scores = {}
for approximator, parameter, values in [
    (ChebyshevCollocation(), "degree", [1, 2]),
    (SplineCollocation(2, terms="additive"), "degree", [1, 2, 3]),
    (LassoProjection(MonomialBasis(), criterion="ebic", refit=True), "basis__degree", [1, 2]),
    (CoregionalizedKernelRidge(), "kernel", [None, ArcSine()]),
    (PEARegression(2), "alpha", [0.001, 0.01, 0.1]),
]:
    pipeline = Pipeline([("scale", StandardScaler()), ("fit", approximator)])
    search = GridSearchCV(pipeline, {f"fit__{parameter}": values}, cv=3).fit(X_train, y_train)
    score = scores[type(approximator).__name__] = search.score(X_test, y_test)
    print(f"{type(approximator).__name__:26} R² = {score:.3f} with {search.best_params_}")
    assert score > 0.8 * linear  # A linear model is about the best there is on these data.

figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
ax.barh(list(scores), list(scores.values()))
ax.axvline(linear, color="k", linestyle=":")
ax.set(xlabel="R² on held-out data; dotted: a straight line")
plt.savefig("regressors.png")
