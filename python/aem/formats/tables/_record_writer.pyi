import numpy as np
from numpy.typing import NDArray

from aem._arrays import Floats

def print_numbers(
    out: NDArray[np.uint8],
    values: Floats,
    width: int,
    decimals: int,
    exponential: bool,
    null: bytes,
) -> None: ...
