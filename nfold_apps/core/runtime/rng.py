"""A linear congruential generator for kernels. Its state is one integer, so results repeat."""

from __future__ import annotations

import numpy as np

from nfold_apps.core.runtime.jit import inline_kernel

# Fibonacci hashing: a product with 2**64 over the golden ratio spreads a number's bits.
MIXER = -7046029254386353131
# The constants of Knuth's MMIX. Only the high bits of the state are used, as the low ones cycle.
_MULTIPLIER = 6364136223846793005
_INCREMENT = 1442695040888963407


@inline_kernel
def next_random(seed: int, count: int) -> tuple[int, int]:
    """The next seed, and a number below `count`, which may be at most 2**31."""
    seed = int(np.int64(seed) * _MULTIPLIER + _INCREMENT)
    return seed, (seed >> 32 & 0xFFFFFFFF) * count >> 32
