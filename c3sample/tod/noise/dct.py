"""The orthonormal DCT-II in single precision, as a real FFT of the same length (Makhoul 1980).

Filtering a scan together with its mirror image is diagonal in this basis, with mode k at k f_samp / 2L.
The FFT wants the samples *folded*: the even ones first, then the odd ones backwards. Its output V gives
two modes at once, X_k - i X_(L-k) = sqrt(2/L) exp(-i pi k / 2L) V_k. Mode 0 is sqrt(2) too large here,
which every filter, being diagonal, undoes on the way back.
"""

import threading
from functools import cache

import numpy as np
import pyfftw
import scipy.fft
from numba import njit

GRAIN = 32
# Unsigned indices spare the loops numba's check for negative ones, which would stop them from vectorising.
u64 = np.uint64
kernel = njit(cache=True, nogil=True, fastmath={"contract", "reassoc"}, error_model="numpy")

# FFTW's planner is not thread-safe.
_planning = threading.Lock()


@cache
def fast_length(samples: int) -> int:
    """Return the length L to which a scan is padded: the next 32 x 2^a 3^b 5^c."""
    return GRAIN * scipy.fft.next_fast_len(max(-(-samples // GRAIN), 1), real=True)


def truncated_length(samples: int) -> int:
    """Return the largest length up to ``samples`` that needs no padding, or ``samples`` if there is none."""
    return GRAIN * scipy.fft.prev_fast_len(samples // GRAIN, real=True) if samples >= GRAIN else samples


@cache
def _twiddles(length: int) -> np.ndarray:
    angle = np.pi / (2 * length) * np.arange(length // 2 + 1)
    return (np.sqrt(2 / length) * np.array([np.cos(angle), np.sin(angle)])).astype(np.float32)


class Dct:
    """Transforms of one length between three aligned buffers, of at least L + 2 numbers each.

    ``forward`` takes folded ``samples`` to ``spectrum`` (complex, as float32 pairs) and keeps its input;
    ``backward`` takes ``spectrum`` to folded ``filtered``, and destroys its input.
    """

    def __init__(self, length: int, buffers: np.ndarray) -> None:
        self.length = length
        self.samples = buffers[0][:length]
        self.spectrum = buffers[1][: length + 2]
        self.filtered = buffers[2][:length]
        self.twiddles = _twiddles(length)
        modes = self.spectrum.view(np.complex64)
        # A measured plan would differ from run to run, and so would the last bits of a restart.
        with _planning:
            self.forward = pyfftw.FFTW(self.samples, modes, flags=("FFTW_ESTIMATE",), threads=1).execute
            self.backward = pyfftw.FFTW(
                modes, self.filtered, direction="FFTW_BACKWARD", flags=("FFTW_ESTIMATE",), threads=1
            ).execute

    def filter(self, response: np.ndarray) -> None:
        """Set ``filtered`` to ``samples`` with mode k multiplied by ``response[k]``."""
        self.forward()
        _multiply(self.spectrum, self.twiddles, response)
        self.backward()

    def analyse(self, modes: np.ndarray) -> None:
        """Write the transform of ``samples`` to ``modes``, (L + 1,); the last entry is zero."""
        self.forward()
        _to_modes(self.spectrum, self.twiddles, modes)

    def synthesise(self, modes: np.ndarray) -> None:
        """Set ``filtered`` to the inverse of `analyse`."""
        _from_modes(modes, self.twiddles, self.spectrum)
        self.backward()


@njit(cache=True, nogil=True, inline="always")
def folded_position(sample: int, length: int) -> np.uint64:
    return u64(length - 1 - (sample >> 1) if sample & 1 else sample >> 1)


@kernel
def _to_modes(spectrum: np.ndarray, twiddles: np.ndarray, modes: np.ndarray) -> None:
    length = spectrum.size - 2
    cos, sin = twiddles[0], twiddles[1]
    for k in range(length // 2):
        real, imaginary = spectrum[u64(2 * k)], spectrum[u64(2 * k + 1)]
        modes[k] = cos[k] * real + sin[k] * imaginary
    for k in range(length // 2 + 1):
        real, imaginary = spectrum[u64(2 * k)], spectrum[u64(2 * k + 1)]
        modes[u64(length - k)] = sin[k] * real - cos[k] * imaginary


@kernel
def _from_modes(modes: np.ndarray, twiddles: np.ndarray, spectrum: np.ndarray) -> None:
    length = spectrum.size - 2
    cos, sin = twiddles[0], twiddles[1]
    for k in range(length // 2 + 1):
        low, high = np.float32(0.5) * modes[k], np.float32(0.5) * modes[u64(length - k)]
        spectrum[u64(2 * k)] = cos[k] * low + sin[k] * high
        spectrum[u64(2 * k + 1)] = sin[k] * low - cos[k] * high
    spectrum[1] = 0


@kernel
def _multiply(spectrum: np.ndarray, twiddles: np.ndarray, response: np.ndarray) -> None:
    length = spectrum.size - 2
    cos, sin = twiddles[0], twiddles[1]
    for k in range(length // 2 + 1):
        real, imaginary = spectrum[u64(2 * k)], spectrum[u64(2 * k + 1)]
        low = np.float32(0.5) * response[k] * (cos[k] * real + sin[k] * imaginary)
        high = np.float32(0.5) * response[u64(length - k)] * (sin[k] * real - cos[k] * imaginary)
        spectrum[u64(2 * k)] = cos[k] * low + sin[k] * high
        spectrum[u64(2 * k + 1)] = sin[k] * low - cos[k] * high
