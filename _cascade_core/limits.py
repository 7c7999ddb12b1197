"""Sizes past which input is refused at once. Each is far above real use."""

MAX_ITEMS = 10_000_000
MAX_SLOTS = 10_000
MAX_FEATURES = 4_096
MAX_RUNS = 100_000
MAX_POINTS = 10_000
MAX_TRIALS = 100_000
MAX_HORIZON = 10_000_000_000
MAX_ENVS = 100_000
MAX_JOBS = 1_024
# Any one table that grows with two sizes, such as items × features.
MAX_CELLS = 250_000_000
MAX_LETOR_CELLS = 500_000_000
MAX_UNPACKED_BYTES = 16 * 2**30
# Squares and sums of numbers up to this size stay far from overflow.
MAX_MAGNITUDE = 1e30
