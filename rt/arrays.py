"""Array type names, for annotations."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Floats32 = NDArray[np.float32]
Booleans = NDArray[np.bool_]
Shape = tuple[int, int, int]
