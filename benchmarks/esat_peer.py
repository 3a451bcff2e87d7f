"""Run by `two_way` in ESAT's own environment: prints its best Q of five starts, and the seconds.

It has its default settings, and one start runs untimed first to take any compiling.
"""

import sys
import time

import pandas as pd
from esat.model.sa import SA

values, sigma = (pd.read_csv(path, index_col=0).to_numpy(float) for path in sys.argv[1:3])


def one_start(seed: int, **options: int) -> float:
    model = SA(values, sigma, int(sys.argv[3]), seed=seed)
    model.initialize()
    model.train(**options)
    return float(model.Qtrue)


one_start(0, max_iter=10)
began = time.perf_counter()
best = min(one_start(seed) for seed in range(5))
print(best, time.perf_counter() - began)
