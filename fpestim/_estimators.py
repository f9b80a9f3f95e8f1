"""Working copies of the estimators that users hand in."""

from typing import Any

import numpy as np
from sklearn.base import clone


def derive_seed(*keys: int) -> int:
    return int(np.random.SeedSequence(keys).generate_state(1)[0])


def _may_be_random(attribute: tuple[str, Any]) -> bool:
    name, value = attribute
    return name == "random_state" or isinstance(value, list | tuple) or hasattr(value, "get_params")


def working_copy(part: Any, role: str, methods: tuple[str, ...], seed: int) -> Any:
    """An unfitted copy, with ``seed`` wherever its own ``random_state`` is ``None``."""
    if isinstance(part, type) or not all(hasattr(part, method) for method in methods):
        raise TypeError(
            f"{role} must be an object with {' and '.join(methods)}; got {part!r}."
            + " Pass an instance, not the class." * isinstance(part, type)
        )
    part = clone(part, safe=False)
    # Listing parameters is slow beside a small solve; most parts have nothing to seed.
    if hasattr(part, "get_params") and any(map(_may_be_random, vars(part).items())):
        open_ = (name for name, value in part.get_params().items() if value is None)
        unset = [name for name in open_ if name.split("__")[-1] == "random_state"]
        part.set_params(**{key: derive_seed(seed, i) for i, key in enumerate(unset)})
    return part


def fill_in(copy: Any, **parameters: Any) -> Any:
    """Complete a working copy. A part need not have ``set_params``, which is also slow."""
    for name, value in parameters.items():
        setattr(copy, name, value)
    return copy
