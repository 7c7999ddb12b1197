"""Let a kernel (numba function) start an episode with the random stream that `reset` would give it.

`reset` draws a seed from the env's NumPy generator, and hashes it into a stream (see `new_stream`).
That takes as long as hundreds of compiled rounds. So the seeds of each sub-env's next episodes are
drawn in advance, and a kernel hashes them.
"""

from typing import Any, NamedTuple

import numpy as np

from _cascade_core.arrays import Ints, Words
from _cascade_core.jit import kernel
from _cascade_core.random_streams import stream_seeds, uniform

# The constants of NumPy's `SeedSequence`, which is Melissa O'Neill's `seed_seq_fe`. NumPy promises
# that a bit generator's stream for a given seed never changes.
_POOL_START, _POOL_FACTOR = 0x43B0D7E5, 0x931E8875
_OUTPUT_START, _OUTPUT_FACTOR = 0x8B51F9DD, 0x58F38DED
_MIX_LEFT, _MIX_RIGHT = 0xCA01F9DD, 0x4973F715
_LOW_32_BITS = 0xFFFFFFFF
_WARM_UP_DRAWS = 12  # of a new SFC64 generator


class Seeds(NamedTuple):
    queued: Ints  # sub-envs × the length of a queue × 2
    left: Ints  # the number of seeds that each sub-env hasn't used yet
    pool: Ints  # scratch space for four 32-bit words


class SeedQueues:
    """A queue of seeds for each sub-env. All the queues start empty."""

    def __init__(self, n_envs: int, length: int) -> None:
        self._length = length
        self.seeds = Seeds(
            queued=np.zeros((n_envs, length, 2), np.int64),
            left=np.zeros(n_envs, np.int64),
            pool=np.zeros(4, np.int64),
        )
        # The generator that filled each queue, and its state before that.
        self._sources: dict[int, tuple[np.random.Generator, Any]] = {}

    def fill(self, env: int, rng: np.random.Generator) -> None:
        self._sources[env] = rng, rng.bit_generator.state
        self.seeds.queued[env] = stream_seeds(rng, self._length)
        self.seeds.left[env] = self._length

    def give_back(self, env: int) -> None:
        """Empty a queue, and rewind its generator as if only the used seeds had been drawn."""
        if env in self._sources:
            rng, state = self._sources.pop(env)
            rng.bit_generator.state = state
            stream_seeds(rng, self._length - self.seeds.left[env])
            self.seeds.left[env] = 0


@kernel
def start_next_stream(seeds: Seeds, env: int, stream: Words) -> None:
    """Take a sub-env's next seed, and set `stream` to the state of `np.random.SFC64(seed)`."""
    _fill_pool(seeds.pool, seed=seeds.queued[env, seeds.queued.shape[1] - seeds.left[env]])
    seeds.left[env] -= 1
    multiplier = _OUTPUT_START
    for index in range(3):
        low, multiplier = _hash(seeds.pool[2 * index % 4], multiplier, _OUTPUT_FACTOR)
        high, multiplier = _hash(seeds.pool[(2 * index + 1) % 4], multiplier, _OUTPUT_FACTOR)
        stream[index] = np.uint64(low) | (np.uint64(high) << np.uint64(32))
    stream[3] = 1
    for _ in range(_WARM_UP_DRAWS):
        uniform(stream)


@kernel
def _fill_pool(pool: Ints, seed: Ints) -> None:
    """Split a seed into 32-bit words, hash them, and mix each word into every other."""
    pool[:] = 0
    n_words = 0
    for number in seed:
        pool[n_words] = number & _LOW_32_BITS
        n_words += 1
        if number >> 32:  # A small number is only one word.
            pool[n_words] = number >> 32
            n_words += 1
    multiplier = _POOL_START
    for index in range(pool.size):
        pool[index], multiplier = _hash(pool[index], multiplier, _POOL_FACTOR)
    for source in range(pool.size):
        for target in range(pool.size):
            if source != target:
                hashed, multiplier = _hash(pool[source], multiplier, _POOL_FACTOR)
                mixed = (_MIX_LEFT * pool[target] - _MIX_RIGHT * hashed) & _LOW_32_BITS
                pool[target] = mixed ^ (mixed >> 16)


@kernel
def _hash(word: int, multiplier: int, factor: int) -> tuple[int, int]:
    """Return a 32-bit word's hash, and the multiplier for the next word."""
    word ^= multiplier
    multiplier = (multiplier * factor) & _LOW_32_BITS
    word = (word * multiplier) & _LOW_32_BITS
    return word ^ (word >> 16), multiplier
