"""Random numbers for kernels. They follow from a seed alone, so results repeat."""

from __future__ import annotations

import numpy as np

from nfold_apps.core.runtime.jit import inline_kernel

# Multiplying by this, 2**64 over the golden ratio, spreads a number's bits.
MIXER = -7046029254386353131
# The linear congruential generator of Knuth's MMIX. Only its high bits are good.
_FACTOR, _INCREMENT = 6364136223846793005, 1442695040888963407


@inline_kernel
def next_random(seed: int, count: int) -> tuple[int, int]:
    """The next seed, and a number below `count`, which may be at most 2**31."""
    seed = int(np.int64(seed) * _FACTOR + _INCREMENT)
    return seed, (seed >> 32 & 0xFFFFFFFF) * count >> 32
