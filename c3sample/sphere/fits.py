"""HEALPix maps, masks, beams and pixel windows in FITS files of any vintage.

Maps come back as float64 (nmaps, npix): RING, Galactic, in the COSMO convention, NaN where there are no data.
"""

import functools
import math
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import ducc0
import numpy as np
from astropy.io import fits

from c3sample.sphere.pixel_window import pixel_window
from c3store.errors import InputError
from c3store.textfile import read_rows

__all__ = [
    "map_header",
    "pixel_window",
    "read_beam",
    "read_map",
    "read_mask",
    "read_pixel_window",
    "write_beam",
    "write_map",
    "write_pixel_window",
]

UNSEEN = -1.6375e30
_BLOCK_SIZE = 2880

_PREFIXES = {"": "", "m": "m", "milli": "m", "u": "u", "mu": "u", "micro": "u", "n": "n"}
_SCALES = {"": "", "cmb": "_cmb", "tcmb": "_cmb", "thermodynamic": "_cmb", "thermo": "_cmb"}
_SCALES |= {"rj": "_RJ", "antenna": "_RJ", "ant": "_RJ", "b": "_RJ", "brightness": "_RJ"}
_OTHER_UNITS = {"mjysr": "MJy/sr", "kjysr": "kJy/sr", "jysr": "Jy/sr", "ysz": "y_SZ"}
_OTHER_UNITS |= {"kkms": "K km/s", "krjkms": "K km/s"}


def standard_unit(text: str) -> str:
    """Return a header's unit as a parameter file spells it (``mK``, ``uK_cmb``, ...), or else ""."""
    letters = re.sub(
        r"[\s_,.()\[\]/*{}$\\]|\^?-1", "", text.replace("\u00b5", "u").replace("\u03bc", "u").lower()
    )
    match = re.fullmatch(f"({'|'.join(_PREFIXES)})k(?:elvin)?({'|'.join(_SCALES)})(\\^?2)?", letters)
    if match is None:
        return _OTHER_UNITS.get(letters, "")
    return f"{_PREFIXES[match[1]]}K{_SCALES[match[2]]}{'^2' if match[3] else ''}"


@contextmanager
def opened(path: str | Path) -> Iterator[fits.HDUList]:
    """Open a FITS file, and turn whatever is wrong with it into an InputError."""
    if not Path(path).is_file():
        raise InputError(f"{path}: {'is a folder, not a file' if Path(path).is_dir() else 'no such file'}")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.filterwarnings("error", message="File may have been truncated")
            with open(path, "rb") as stream, fits.open(stream, lazy_load_hdus=False) as hdus:
                yield hdus
    except InputError:
        raise
    except (OSError, ValueError, TypeError, EOFError, UserWarning, fits.VerifyError) as error:
        raise InputError(f"{path}: is not a whole FITS file: {str(error).split('. ')[0]}") from None


def _table(hdus: fits.HDUList) -> Any:
    return next((hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)), None)


@dataclass(frozen=True)
class MapHeader:
    """What a map file says of itself. ``units`` has one entry for each column of values."""

    nside: int
    units: tuple[str, ...]
    nested: bool
    explicit: bool
    iau: bool

    @property
    def nmaps(self) -> int:
        return len(self.units)

    @property
    def unit(self) -> str:
        return self.units[0]


def _parse_header(path: str | Path, hdus: fits.HDUList) -> MapHeader:
    table = _table(hdus)
    if table is None or not table.columns:
        raise InputError(f"{path}: holds no table, so it is not a HEALPix map")

    def word(name: str) -> str:
        return str(table.header.get(name, hdus[0].header.get(name, ""))).strip().upper()

    if not word("ORDERING").startswith(("RING", "NEST")):
        raise InputError(
            f"{path}: ORDERING in the header is {word('ORDERING') or 'absent'}, not RING or NESTED"
        )
    if word("COORDSYS")[:1] not in ("", "G") and word("COORDSYS") != "UNKNOWN":
        raise InputError(f"{path}: COORDSYS in the header is {word('COORDSYS')}; rotate the map to Galactic")
    convention = word("POLCCONV") or word("POL_CONV")
    if convention not in ("", "COSMO", "IAU"):
        raise InputError(f"{path}: POLCCONV in the header is {convention}, not COSMO or IAU")
    explicit = word("INDXSCHM") == "EXPLICIT" or (
        word("INDXSCHM") != "IMPLICIT" and (table.columns[0].name or "").upper() == "PIXEL"
    )
    columns = table.columns[int(explicit) :]
    if not columns:
        raise InputError(f"{path}: has pixel numbers but no column of values")
    count = table.header["NAXIS2"] * getattr(columns[0].format, "repeat", 1)
    nside = int(float(word("NSIDE") or (0 if explicit else math.isqrt(count // 12))))
    if nside < 1 or (not explicit and count != 12 * nside**2):
        raise InputError(
            f"{path}: has {count} pixels, which does not fit NSIDE = {word('NSIDE') or 'absent'}"
        )
    units = tuple(standard_unit(column.unit or word("BUNIT")) for column in columns)
    return MapHeader(nside, units, word("ORDERING").startswith("NEST"), explicit, convention == "IAU")


def _require(path: str | Path, header: MapHeader, nside: int | None, nmaps: int, unit: str | None) -> None:
    if nside is not None and header.nside != nside:
        raise InputError(f"{path}: has nside {header.nside}, where {nside} is expected")
    if header.nmaps < nmaps:
        raise InputError(f"{path}: has {header.nmaps} column(s), where {nmaps} (I, Q, U) are needed")
    wanted = standard_unit(unit or "")
    for stated in header.units[:nmaps]:
        # A bare "mK" does not say which temperature it is, so it fits either.
        if stated and wanted and stated not in (wanted, wanted.partition("_")[0]):
            raise InputError(f"{path}: is in {stated} by its header, where {unit} is expected")


def map_header(
    path: str | Path, nside: int | None = None, nmaps: int = 1, unit: str | None = None
) -> MapHeader:
    """Return a map's header, checked as `read_map` checks it, without reading the map."""
    with opened(path) as hdus:
        header = _parse_header(path, hdus)
    _require(path, header, nside, nmaps, unit)
    return header


def _column(table: Any, index: int) -> np.ndarray:
    stored = np.asarray(table.data.field(index)).ravel()
    values = stored.astype(np.float64)
    bad = ~(np.abs(values) < 1e30)
    for marker in (table.header.get("BAD_DATA"), table.columns[index].null):
        if isinstance(marker, int | float):
            bad |= np.isclose(values, marker, rtol=1e-7 if stored.dtype.kind == "f" else 0, atol=0)
    values[bad] = np.nan
    return values


def _ring_pixels(path: str | Path, table: Any, header: MapHeader) -> np.ndarray | slice:
    npix = 12 * header.nside**2
    if not (header.explicit or header.nested):
        return slice(None)
    pixels = np.asarray(table.data.field(0), dtype=np.int64).ravel() if header.explicit else np.arange(npix)
    if pixels.size and not 0 <= pixels.min() <= pixels.max() < npix:
        raise InputError(
            f"{path}: has pixel numbers outside 0 to {npix - 1}, the range of nside {header.nside}"
        )
    if header.explicit and np.unique(pixels).size < pixels.size:
        raise InputError(f"{path}: lists a pixel twice")
    if header.nested and header.nside.bit_count() != 1:
        raise InputError(f"{path}: is NESTED with nside {header.nside}, which is not a power of two")
    return ducc0.healpix.Healpix_Base(header.nside, "NEST").nest2ring(pixels) if header.nested else pixels


def read_map(
    path: str | Path,
    nside: int | None = None,
    nmaps: int | None = None,
    unit: str | None = None,
    *,
    pad: bool = False,
    signed: bool = True,
) -> np.ndarray:
    """Return the first ``nmaps`` columns of a map; by default I, Q, U if it has three columns, or else I.

    A header that contradicts ``nside`` or ``unit`` is an error. With ``pad``, one column serves for all.
    U changes sign if the file follows the IAU; pass ``signed=False`` for an rms, a mask or a spectral index.
    """
    with opened(path) as hdus:
        header, table = _parse_header(path, hdus), _table(hdus)
        nmaps = nmaps or (3 if header.nmaps >= 3 else 1)
        count = 1 if pad and header.nmaps < nmaps else nmaps
        _require(path, header, nside, count, unit)
        names = [(name or "").upper() for name in table.columns.names[int(header.explicit) :]]
        if count == 3 and any(re.search("N_?OBS|HITS|SERROR|COV", name) for name in names[1:3]):
            if not pad:
                raise InputError(f"{path}: has the columns {', '.join(names[:3])}, where I, Q, U are needed")
            count = 1
        pixels = _ring_pixels(path, table, header)
        values = np.full((nmaps, 12 * header.nside**2), np.nan)
        for row in range(count):
            values[row, pixels] = _column(table, row + header.explicit)
    values[count:] = values[0]
    if header.iau and signed and count >= 3:
        values[2] *= -1
    return values


def regrade(values: np.ndarray, nside: int) -> np.ndarray:
    """Return RING maps (..., npix) at another nside: pixels are averaged or repeated."""
    old = math.isqrt(values.shape[-1] // 12)
    if old == nside:
        return values
    fine, coarse = (ducc0.healpix.Healpix_Base(size, "NEST") for size in (max(old, nside), min(old, nside)))
    ratio = fine.npix() // coarse.npix()
    if nside > old:
        return values[..., coarse.nest2ring(fine.ring2nest(np.arange(fine.npix())) // ratio)]
    children = fine.nest2ring(np.arange(fine.npix())).reshape(-1, ratio)
    return values[..., children[coarse.ring2nest(np.arange(coarse.npix()))]].mean(axis=-1)


_regrade = regrade


def read_mask(
    path: str | Path, nside: int | None = None, nmaps: int | None = 1, regrade: bool = False
) -> np.ndarray:
    """Return the pixels to keep, bool (nmaps, npix): those of at least 0.5. One column serves for all.

    With ``regrade`` the file may have another nside; a larger pixel is kept if at least half of it is.
    """
    keep = read_map(path, None if regrade else nside, nmaps, pad=True, signed=False) >= 0.5
    if nside is not None:
        keep = _regrade(keep, nside) >= 0.5
    if not keep.any():
        raise InputError(f"{path}: the mask is empty: it keeps no pixel")
    return keep


def _is_fits(path: str | Path) -> bool:
    try:
        with open(path, "rb") as stream:
            return stream.read(6).startswith((b"SIMPLE", b"\x1f\x8b")) or ".fit" in Path(path).name.lower()
    except OSError:
        return True


def _read_text_window(path: str | Path) -> np.ndarray:
    rows = read_rows(path)
    for l, row in enumerate(rows):
        if row.real(0) != l:
            raise row.error(f"starts with {row.text(0)}, where l = {l} is expected")
    # A third column alone is, in published beams, the error of the second.
    columns = (1, 2, 3) if rows and len(rows[0].words) >= 4 else (1,)
    return np.array([[row.real(column) for row in rows] for column in columns])


def _read_window(path: str | Path, lmax: int, what: str) -> tuple[np.ndarray, Any]:
    """Return the columns (ncolumns, lmax + 1) of a function of l, and the nside that its header states."""
    nside = None
    if _is_fits(path):
        with opened(path) as hdus:
            if (table := _table(hdus)) is not None:
                nside = table.header.get("NSIDE")
                names = [(name or "").upper() for name in table.columns.names]
                wanted = [index for index, name in enumerate(names) if name not in ("L", "ELL", "MULTIPOLE")]
                columns = np.array([np.ravel(table.data.field(index)) for index in wanted[:3]], dtype=float)
                if wanted and wanted[0] == 1 and (table.data.field(0) != np.arange(columns.shape[1])).any():
                    raise InputError(f"{path}: its multipoles do not run 0, 1, 2, ...")
            elif hdus[0].data is not None and hdus[0].data.ndim <= 2:
                columns = np.atleast_2d(np.array(hdus[0].data, dtype=float))
                columns = columns.T if columns.shape[0] > 6 else columns
            else:
                raise InputError(f"{path}: holds no {what}")
    else:
        columns = _read_text_window(path)
    if columns.shape[-1] <= lmax:
        raise InputError(f"{path}: the {what} ends at l = {columns.shape[-1] - 1}, below lmax = {lmax}")
    columns = columns[:, : lmax + 1]
    if not np.isfinite(columns).all() or not 0.5 < columns[0].max() < 2:
        raise InputError(f"{path}: is no {what}: it must be finite and near 1 at low l")
    return columns, nside


def read_beam(path: str | Path, lmax: int) -> np.ndarray:
    """Return b_l (3, lmax + 1) for T, E and B, from a FITS table or image, or text rows ``l T [E B]``.

    T serves for all if the file has no polarised beam, and E for B.
    """
    columns, _ = _read_window(path, lmax, "beam")
    if len(columns) == 1 or columns[1].sum() < 1:
        return columns[[0, 0, 0]]
    return columns[[0, 1, min(2, len(columns) - 1)]]


def read_pixel_window(path: str | Path, nside: int, lmax: int) -> np.ndarray:
    """Return the pixel window (2, lmax + 1) for temperature and polarisation."""
    columns, stated = _read_window(path, lmax, "pixel window")
    if stated is not None and stated != nside:
        raise InputError(f"{path}: is the pixel window of nside {stated}, where {nside} is expected")
    return columns[[0, min(1, len(columns) - 1)]]


@functools.cache
def _creator() -> str:
    return f"c3cmb {version('c3cmb')}"


def _card(name: str, value: Any) -> fits.Card:
    value, comment = value if isinstance(value, tuple) else (value, "")
    if isinstance(value, str):
        # A header holds printable ASCII alone, and a long value leaves no room for a comment.
        value = value.encode("unicode_escape").decode()
        comment = comment if len(value) + len(comment) < 60 else ""
    return fits.Card(name, value, comment)


def _write_table(
    path: str | Path, columns: np.ndarray, names: Sequence[str], unit: str, header: Mapping[str, Any]
) -> None:
    """Write float columns (ncolumns, nrows). Astropy's tables take longer than a small iteration."""
    rows = np.ascontiguousarray(columns.T, columns.dtype.newbyteorder(">"))
    cards = {"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2, "NAXIS1": rows[0].nbytes, "NAXIS2": len(rows)}
    cards |= {"PCOUNT": 0, "GCOUNT": 1, "TFIELDS": len(columns)}
    for number, name in zip(range(1, len(columns) + 1), names, strict=True):
        cards |= {f"TTYPE{number}": name, f"TFORM{number}": "D" if rows.itemsize == 8 else "E"}
        cards |= {f"TUNIT{number}": unit} if unit else {}
    headers = (
        {"SIMPLE": True, "BITPIX": 8, "NAXIS": 0, "EXTEND": True},
        {**cards, **header, "CREATOR": _creator()},
    )
    partial = Path(path).with_name(f".{Path(path).name}.partial")
    try:
        with partial.open("wb") as stream:
            for keywords in headers:
                stream.write(fits.Header([_card(*item) for item in keywords.items()]).tostring().encode())
            stream.write(rows.data)
            stream.write(bytes(-rows.nbytes % _BLOCK_SIZE))
        partial.replace(path)
    except OSError as error:
        with suppress(OSError):
            partial.unlink()
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


def write_map(
    path: str | Path,
    values: np.ndarray,
    unit: str = "",
    *,
    header: Mapping[str, Any] | None = None,
    names: Sequence[str] | None = None,
    dtype: type = np.float32,
) -> None:
    """Write RING maps (npix,) or (nmaps, npix), with NaN as UNSEEN.

    ``header`` maps further keywords to a value or to (value, comment).
    """
    values = np.atleast_2d(values)
    nmaps, npix = values.shape
    stored = np.where(np.isfinite(values), values, UNSEEN).astype(dtype)
    healpix = {
        "PIXTYPE": "HEALPIX",
        "ORDERING": "RING",
        "NSIDE": math.isqrt(npix // 12),
        "FIRSTPIX": 0,
        "LASTPIX": npix - 1,
        "INDXSCHM": "IMPLICIT",
        "OBJECT": "FULLSKY",
        "COORDSYS": "G",
        "POLAR": nmaps == 3,
        "POLCCONV": "COSMO",
        "BAD_DATA": UNSEEN,
    }
    names = names or ("I_STOKES", "Q_STOKES", "U_STOKES")[:nmaps]
    _write_table(path, stored, names, unit, {**healpix, **(header or {})})


def write_beam(path: str | Path, beam: np.ndarray) -> None:
    """Write b_l, (lmax + 1,) or (3, lmax + 1)."""
    rows = np.atleast_2d(beam).astype(float)
    _write_table(path, rows, "TEB"[: len(rows)], "", {"MAX-LPOL": rows.shape[1] - 1})


def write_pixel_window(path: str | Path, window: np.ndarray, nside: int | None = None) -> None:
    """Write a pixel window (2, lmax + 1)."""
    header = {"MAX-LPOL": window.shape[1] - 1, **({"NSIDE": nside} if nside else {})}
    _write_table(path, window.astype(float), ("TEMPERATURE", "POLARIZATION"), "", header)
