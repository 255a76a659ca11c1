"""Names for the kinds of array that functions exchange."""

from typing import Any

from numpy.typing import NDArray

# The names are for readers: NumPy's stubs cannot follow a dtype through arithmetic.
FloatArray = NDArray[Any]
IntArray = NDArray[Any]
BoolArray = NDArray[Any]
