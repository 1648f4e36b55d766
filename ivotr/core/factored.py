"""A dense matrix that knows it is a sparse one times a small one, as a wide factor's basis is.

Its weighted cross products then take time in the rows, not in the rows times the levels squared.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse


class Factored(np.ndarray):
    """Equal to ``sparse @ rotation``. Any slice or result made from it has no `factors`."""

    factors: tuple[sparse.csr_array, NDArray[Any]] | None = None

    def __array_ufunc__(self, ufunc: np.ufunc, method: Any, *inputs: Any, **options: Any) -> Any:
        def plain(value: Any) -> Any:
            return np.asarray(value) if isinstance(value, Factored) else value

        if "out" in options:
            options["out"] = tuple(map(plain, options["out"]))
        return getattr(ufunc, method)(*map(plain, inputs), **options)


def factored(x: NDArray[Any], columns: sparse.csr_array, rotation: NDArray[Any]) -> NDArray[Any]:
    result = x.view(Factored)
    result.factors = columns, rotation
    return result


def factors_of(x: NDArray[Any]) -> tuple[sparse.csr_array, NDArray[Any]] | None:
    return x.factors if isinstance(x, Factored) else None


def carried(x: NDArray[Any], source: NDArray[Any], mix: NDArray[Any]) -> NDArray[Any]:
    """Factor `x` if `source` is. Its first columns are ``source @ mix``, and the rest are new."""
    if (factors := factors_of(source)) is None:
        return x
    columns, known = factors[0], factors[1] @ mix
    new = np.asarray(x[:, mix.shape[1] :])
    rotation = np.eye(len(known) + new.shape[1], x.shape[1], mix.shape[1] - len(known))
    rotation[: len(known)] = np.pad(known, ((0, 0), (0, new.shape[1])))
    rotation[len(known) :, : mix.shape[1]] = 0.0
    return factored(x, sparse.csr_array(sparse.hstack([columns, sparse.csr_array(new)])), rotation)
