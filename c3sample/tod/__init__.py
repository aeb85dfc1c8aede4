"""The TOD step: from time-ordered data and a sky to gains, noise, bandpass shifts and maps."""
