"""The FFT unit, in which timings carry across machines."""

import os
import time

import numpy as np
import pyfftw

# The tests run each benchmark at a small size, to keep it alive.
SMALL = os.environ.get("C3CMB_BENCHMARK_SMALL") == "1"


def fft_unit_seconds(repeats: int = 50) -> float:
    """Return the CPU time of a forward and an inverse float64 real FFT of 262144 points, over 131072."""
    samples = pyfftw.empty_aligned(262144, "float64")
    modes = pyfftw.empty_aligned(131073, "complex128")
    forward = pyfftw.FFTW(samples, modes, flags=("FFTW_ESTIMATE",), threads=1)
    inverse = pyfftw.FFTW(modes, samples, direction="FFTW_BACKWARD", flags=("FFTW_ESTIMATE",), threads=1)
    noise = np.random.default_rng(0).standard_normal(samples.size)
    times = []
    for _ in range(repeats):
        samples[:] = noise
        start = time.process_time()
        forward.execute()
        inverse.execute()
        times.append(time.process_time() - start)
    return float(np.median(times)) / 131072
