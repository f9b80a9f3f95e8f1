"""The regressors at their defaults, each beside its nearest peer in scikit-learn."""

import time
import warnings

import numpy as np
from sklearn import datasets
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel
from sklearn.linear_model import GammaRegressor, LassoCV, LinearRegression, RidgeCV
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, SplineTransformer, StandardScaler

from fpestim import (
    ChebyshevCollocation,
    CoregionalizedKernelRidge,
    LassoProjection,
    PEARegression,
    SplineCollocation,
)


def one_measure_from_the_others(load):
    X = load().data
    return X[:, 1:], X[:, 0]


def skewed(d, power):
    """Lognormal inputs, and noise in proportion to the mean."""
    rng = np.random.default_rng(0)
    X = rng.lognormal(0, 1.25, (250, d))
    return X, X.sum(1) ** power * rng.lognormal(0, 0.25, 250)


def scaled(*steps):
    return make_pipeline(StandardScaler(), *steps)


DATA = {
    "Diabetes": datasets.load_diabetes(return_X_y=True),
    "Linnerud": (datasets.load_linnerud().data, datasets.load_linnerud().target[:, 0]),
    "Iris": one_measure_from_the_others(datasets.load_iris),
    "Wine": one_measure_from_the_others(datasets.load_wine),
    "Cancer": one_measure_from_the_others(datasets.load_breast_cancer),
    "Skewed, 1": skewed(1, 0.85),
    "Skewed, 3": skewed(3, 0.4),
    "Friedman": datasets.make_friedman1(500, noise=1, random_state=0),
}
RIDGE = RidgeCV(np.geomspace(1e-4, 1e4, 17))
REGRESSORS = {
    "Straight line": LinearRegression(),
    "**`ChebyshevCollocation`**": ChebyshevCollocation(),
    "Quadratic features, `RidgeCV`": scaled(PolynomialFeatures(2), RIDGE),
    "**`SplineCollocation`**": SplineCollocation(),
    "`SplineTransformer`, `RidgeCV`": make_pipeline(SplineTransformer(), RIDGE),
    "**`LassoProjection`**": LassoProjection(),
    "Quadratic features, `LassoCV`": scaled(PolynomialFeatures(2), LassoCV()),
    "**`PEARegression`**": PEARegression(),
    "`GammaRegressor`": scaled(GammaRegressor(alpha=0)),
    "**`CoregionalizedKernelRidge`**": CoregionalizedKernelRidge(),
    "`GaussianProcessRegressor`": scaled(
        GaussianProcessRegressor(ConstantKernel() * RBF() + WhiteKernel(), normalize_y=True)
    ),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")  # The peers do not always converge.
    print("| |", " | ".join(DATA), "| Seconds |\n|" + "---|" * (len(DATA) + 2))
    for name, regressor in REGRESSORS.items():
        start, folds = time.process_time(), KFold(5, shuffle=True, random_state=0)
        scores = [cross_val_score(regressor, *data, cv=folds).mean() for data in DATA.values()]
        seconds = (time.process_time() - start) / (5 * len(DATA))
        row = " | ".join([name, *(f"{score:.2f}" for score in scores), f"{seconds:.3f}"])
        print(f"| {row} |".replace("-", "−"), flush=True)
