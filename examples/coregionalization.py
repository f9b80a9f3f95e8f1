"""When does coupling the outputs help? With noise, if they are correlated; otherwise not."""

import matplotlib.pyplot as plt
import numpy as np

from fpestim import CoregionalizedKernelRidge

x, test = np.linspace(0, 6, 40)[:, None], np.linspace(0, 6, 300)[:, None]
shifts = {"correlated": np.zeros(6), "unrelated": np.arange(6)}
ratios = {}
for relation, shift in shifts.items():
    for noise in (0.4, 0.0):
        truth, exact = (np.sin((2 + shift / 3) * points + shift**2) for points in (x, test))
        Y = truth + noise * np.random.default_rng(0).normal(size=truth.shape)
        coupled, separate = (
            np.sqrt(
                np.mean(
                    (CoregionalizedKernelRidge(coregionalization=B).fit(x, Y).predict(test) - exact)
                    ** 2
                )
            )
            for B in (None, np.eye(6))
        )
        ratios[relation, noise] = coupled / separate
        print(
            f"{relation} outputs, noise {noise}: error {coupled:.1e} with B, {separate:.1e} with "
            "B = I"
        )

print("Without noise, as with an operator's targets, both fits all but interpolate.")
assert ratios["correlated", 0.4] < 0.8 < ratios["unrelated", 0.4]

figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
Y = np.sin(2 * x) + 0.4 * np.random.default_rng(0).normal(size=(40, 6))
ax.plot(x, Y[:, 0], ".", color="gray", label="one of six noisy outputs")
ax.plot(test, np.sin(2 * test), "k:", label="truth")
for label, B in {"coupled": None, "separate": np.eye(6)}.items():
    fit = CoregionalizedKernelRidge(coregionalization=B).fit(x, Y)
    ax.plot(test, fit.predict(test)[:, 0], label=label)
figure.legend(loc="outside upper center", ncols=4, fontsize="small")
plt.savefig("coregionalization.png")
