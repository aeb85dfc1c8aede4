"""The Commander parameter file that analyses a simulation."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from c3sim.sky.channel import Keys


def _text(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return ".true." if value else ".false."
    text = str(value)
    return f'"{text}"' if isinstance(value, Path) or len(text.split()) != 1 or "=" in text else text


def _block(keys: Keys, suffix: str = "") -> str:
    lines = {
        (name.replace("&&&", suffix) if "&&&" in name else name + suffix).upper(): v
        for name, v in keys.items()
    }
    width = max(map(len, lines))
    return "".join(f"{name:{width}} = {_text(value)}\n" for name, value in lines.items())


def parameter_text(general: Keys, bands: Sequence[Keys], components: Sequence[Keys], own: Keys) -> str:
    """Return the file's text. The keys of bands and components come without their numbers.

    The description's ``own`` keys come last, where they beat any other.
    """
    own = {name.upper(): value for name, value in own.items()}
    general = {name: value for name, value in general.items() if name not in own}
    blocks = [
        "# The analysis of a simulation. Its truth, in truth.h5, was drawn from the priors below.\n",
        _block({"NUMBAND": len(bands), "NUM_SIGNAL_COMPONENTS": len(components)} | general),
        *(_block({"INCLUDE_BAND": True} | keys, f"{number:03d}") for number, keys in enumerate(bands, 1)),
        *(
            _block({"INCLUDE_COMP": True} | keys, f"{number:02d}")
            for number, keys in enumerate(components, 1)
        ),
    ]
    return "\n".join([*blocks, _block(own)] if own else blocks)
