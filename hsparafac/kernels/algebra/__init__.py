"""Products, Tucker bases and comparisons of components."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Factors: TypeAlias = list[Array]
