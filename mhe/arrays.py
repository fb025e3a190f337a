"""The array types that annotations share."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.floating[Any]]
Flags: TypeAlias = NDArray[np.bool_]

#: A CasADi expression. Constants (``DM``) and numbers mix freely with them, so no narrower type is true.
Expression: TypeAlias = Any
