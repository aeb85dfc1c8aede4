"""What the readout adds: gains, the 1 Hz spike, flags, and the diodes of a radiometer."""

import numpy as np

from c3sim.description.instrument import Timeline
from c3sim.tod.noise import draw_series

TICKS_PER_SECOND = 65536
# The flag bits that LFI's analysis drops. A manoeuvre sets a bit, but its samples are good.
BAD_FLAGS = 6111232
GLITCH, LONG_GAP, MANOEUVRE = 1 << 14, 1 << 22, 1 << 2
_MANOEUVRE_SHARE = 0.09

# What the sky and the reference load add to each of the two diodes' outputs, in K.
_SKY_LEVELS, _LOAD_LEVELS = np.array([[10.0], [11.0]]), np.array([[11.5], [12.25]])
# The amplifiers' own 1/f noise, which sky and load share: its knee in Hz, and its slope.
_AMPLIFIER_NOISE = (1.0, -1.0)


def draw_gains(
    generator: np.random.Generator,
    nominal: float,
    error: float,
    drift: float,
    days: np.ndarray,
    jumps: list[int],
) -> np.ndarray:
    """Return a random walk of ``drift`` per root day, which starts afresh at each index in ``jumps``."""
    normals = generator.standard_normal(days.size)
    steps = drift * np.sqrt(np.diff(days, prepend=days[0])) * normals
    steps[[0, *jumps]] = error * normals[[0, *jumps]]
    return nominal * (1 + np.concatenate([np.cumsum(part) for part in np.split(steps, jumps)]))


def spike_template(rate: float) -> np.ndarray:
    """Return a square wave on the sampler's bins of the second, with zero mean and unit peak."""
    bins = max(round(np.sqrt(3) * rate), 2)
    wave = (np.arange(bins) < 0.35 * bins).astype(float)
    wave -= wave.mean()
    return wave / wave.max()


def spike_series(template: np.ndarray, ticks: float, rate: float, count: int) -> np.ndarray:
    seconds = ticks % TICKS_PER_SECOND / TICKS_PER_SECOND + np.arange(count) / rate
    return template[((seconds - np.floor(seconds)) * template.size).astype(np.intp)]


def draw_flags(generator: np.random.Generator, tod: Timeline, count: int) -> np.ndarray:
    flags = np.zeros(count, np.int32)
    flags[: round(_MANOEUVRE_SHARE * count)] = MANOEUVRE
    glitches = generator.poisson(tod.glitch_fraction * count / tod.glitch_samples)
    starts, lengths = (
        generator.integers(0, count, glitches),
        generator.geometric(1 / tod.glitch_samples, glitches),
    )
    for start, length in zip(starts, lengths, strict=True):
        flags[start : start + length] |= GLITCH
    if generator.random() < tod.long_gap_chance:
        length = round(tod.long_gap_fraction * count)
        start = generator.integers(0, count - length + 1)
        flags[start : start + length] |= LONG_GAP
    return flags


def split_into_diodes(
    generator: np.random.Generator,
    signal: np.ndarray,
    gain: float,
    weight: float,
    white: float,
    rate: float,
    quantised: bool,
) -> np.ndarray:
    """Return the streams ``(4, n)`` load, sky, load, sky of the two diodes.

    With R = mean(sky) / mean(load), the sum of w (sky - R load) is the signal, less its mean, plus white
    noise of the variance ``white``, rounding included. Quantised streams are whole multiples of a power of
    two, which float32 differences keep exactly.
    """
    weights = np.array([[weight], [1 - weight]])
    variance = white / (weights**2 * (1 + (_SKY_LEVELS / _LOAD_LEVELS) ** 2)).sum()
    scale = np.sqrt(variance) or 1e-6 * gain
    coarsest = 2.0 ** np.ceil(np.log2(gain * _LOAD_LEVELS.max()) - 22)
    step = max(2.0 ** np.floor(np.log2(scale / 4)), coarsest) if quantised else 0.0
    xi = np.array([np.sqrt(variance) / (gain * _SKY_LEVELS[0, 0]), *_AMPLIFIER_NOISE])
    amplifier = gain * (1 + draw_series(generator, xi, rate, signal.size, 0.0))
    streams = np.sqrt(max(variance - step**2 / 12, 0.0)) * generator.standard_normal((4, signal.size))
    streams[0::2] += _LOAD_LEVELS * amplifier
    streams[1::2] += _SKY_LEVELS * amplifier + signal
    return (np.rint(streams / step) * step if quantised else streams).astype(np.float32)
