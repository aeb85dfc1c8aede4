"""A TOD band's datasets in a chain sample, written and read back."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from c3sample.chain.writer import Record
from c3sample.instrument.band_map import BandMap
from c3sample.tod import pixel_solver, spike
from c3sample.tod.band import TodBand
from c3sample.tod.selection import Reason
from c3sample.tod.state import TodState
from c3store.errors import InputError

Sample = Mapping[str, np.ndarray]


def fresh_state(band: TodBand) -> TodState:
    """Return the state that the TOD files give."""
    reasons = band.inspection.reasons
    wave = np.zeros((len(band.detectors), band.spike_bins))
    return TodState(
        band.gains.start(), band.noise_centres.copy(), reasons.copy(), np.zeros(reasons.shape), wave
    )


def _columns(band: TodBand, values: np.ndarray, fill: float | None = None) -> np.ndarray:
    """Put each scan (the last axis) in column id - 1. With no ``fill``, others repeat an earlier scan."""
    ids = band.table.ids
    column_ids = np.arange(1, (band.settings.scan_columns or ids[-1]) + 1)
    nearest = np.maximum(np.searchsorted(ids, column_ids, side="right") - 1, 0)
    columns = values[..., nearest]
    if fill is not None:
        columns[..., ids[nearest] != column_ids] = fill
    return columns


def _scan_datasets(band: TodBand, state: TodState) -> Record:
    parts = band.team.gather((band.own, state.xi, state.reasons, state.chisq))
    if not parts:
        return {}
    order = np.argsort(np.concatenate([part[0] for part in parts]))
    xi, reasons, chisq = (np.concatenate([part[k] for part in parts], axis=1)[:, order] for k in (1, 2, 3))
    rejected = _columns(band, reasons, Reason.NOT_IN_RUN)
    return {
        "gain": _columns(band, state.gain.gain),
        "xi_n": _columns(band, np.moveaxis(xi, -1, 0)),
        "accept": (rejected == Reason.ACCEPTED).astype(np.float64),
        "rejected": rejected,
        "chisq": _columns(band, chisq, 0.0),
        "MJD": _columns(band, np.nan_to_num(band.table.mjd), 0.0),
    }


def _map_datasets(band: TodBand, state: TodState, data: BandMap) -> Record:
    values, weights = data.measured, data.weights
    if state.solution is not None:
        values, weights = state.solution, weights / 2
    shown, rms = pixel_solver.publish(values, weights)
    parts = {"map": shown, "rms": rms, "inverse_cov": weights.astype(np.float32)}
    return {name: band.band.rings.collect(part) for name, part in parts.items()}


def record(
    band: TodBand, state: TodState, data: BandMap | None, shifts: np.ndarray, iteration: int
) -> Record:
    """Return the band's datasets, which are whole on rank 0. Collective."""
    datasets = {**_scan_datasets(band, state), **band.gains.record(state.gain), "bp_delta": shifts[None]}
    if band.spike_bins:
        template, amplitudes = spike.summarise(state.wave, state.gain.reference)
        datasets |= {"1Hz_wave": state.wave, "1Hz_temp": template, "1Hz_ampl": amplitudes}
    collect, restart = band.band.rings.collect, {}
    if state.shift_reference is not None:
        restart["shift_reference"] = state.shift_reference
    if data is not None:
        datasets |= _map_datasets(band, state, data)
    # Otherwise the next iteration makes the maps afresh before it uses them.
    if data is not None and band.band.run.tod_every > 1:
        exact = {"values": data.measured, "weights": data.weights, "solution": state.solution}
        restart |= {name: collect(part) for name, part in exact.items() if part is not None}
    if state.drawn_in == iteration:
        datasets |= {name: collect(part) for name, part in state.extra_maps.items()}
    return {
        **{f"tod/{band.label}/{name}": values for name, values in datasets.items()},
        **{f"restart/tod/{band.label}/{name}": values for name, values in restart.items()},
    }


def _datasets(sample: Sample, prefix: str, names: tuple[str, ...]) -> dict[str, np.ndarray]:
    return {name: np.asarray(sample[prefix + name]) for name in names if prefix + name in sample}


_STATE_NAMES = ("gain", "xi_n", "accept", "rejected", "chisq", "gain_drift", "gain_reference", "1Hz_wave")


def restore(band: TodBand, sample: Sample) -> tuple[TodState, BandMap | None]:
    """Return exactly the state that `record` saved, and the map if it was saved too. Collective."""
    saved = _datasets(sample, f"tod/{band.label}/", _STATE_NAMES)
    restart = _datasets(
        sample, f"restart/tod/{band.label}/", ("shift_reference", "values", "weights", "solution")
    )
    columns, own = band.table.ids - 1, band.scans.ids - 1
    if (
        columns[-1] >= saved["rejected"].shape[1]
        or (saved["rejected"][:, columns] == Reason.NOT_IN_RUN).any()
    ):
        raise InputError(f"{band.settings.filelist}: has scans that {sample} was drawn without")
    scatter = band.band.rings.scatter
    state = TodState(
        gain=band.gains.restore(saved["gain"][:, columns], saved),
        xi=np.ascontiguousarray(np.moveaxis(saved["xi_n"][..., own], 0, -1)),
        reasons=np.where(band.inspection.reasons > 0, band.inspection.reasons, saved["rejected"][:, own]),
        chisq=np.ascontiguousarray(saved["chisq"][:, own]),
        wave=saved.get("1Hz_wave", fresh_state(band).wave),
        shift_reference=restart.get("shift_reference"),
        solution=scatter(restart["solution"]) if "solution" in restart else None,
    )
    if "values" not in restart:
        return state, None
    return state, BandMap.from_blocks(band.band, scatter(restart["values"]), scatter(restart["weights"]))


def _per_scan(
    band: TodBand, sample: Sample, saved: Sample, name: str, ids: np.ndarray, fill: float
) -> np.ndarray:
    """Return the columns of these scans from a dataset of another run, with ``fill`` where it has none."""
    values = saved.get(name, np.empty((len(band.detectors), 0)))
    if values.ndim < 2 or values.shape[-2] != len(band.detectors):
        raise InputError(
            f"{sample}: tod/{band.label}/{name} has the shape {values.shape}, "
            f"but the band has {len(band.detectors)} detectors"
        )
    padded = np.concatenate([values, np.full((*values.shape[:-1], 1), fill)], axis=-1)
    return padded[..., np.minimum(ids - 1, values.shape[-1])]


def initial_state(band: TodBand, sample: Sample | None) -> TodState:
    """Return the files' state, with whatever a sample of another run or of Commander has for these scans."""
    state = fresh_state(band)
    if sample is None:
        return state
    saved = _datasets(sample, f"tod/{band.label}/", _STATE_NAMES)
    absent = _per_scan(band, sample, saved, "rejected", band.table.ids, np.nan) == Reason.NOT_IN_RUN
    gains = np.where(absent, np.nan, _per_scan(band, sample, saved, "gain", band.table.ids, np.nan))
    ids = band.scans.ids
    accepted = _per_scan(band, sample, saved, "accept", ids, 1.0) > 0
    if "xi_n" in saved:
        given = np.moveaxis(_per_scan(band, sample, saved, "xi_n", ids, np.nan), 0, -1)
        usable = accepted & np.isfinite(given).all(axis=-1) & (given[..., 0] > 0)
        shared = given.shape[-1] if given.shape[-1] == band.noise.size else 3
        state.xi[usable, :shared] = given[usable, :shared]
    # Our own chains say why, and only a verdict on the chi-square cannot be reached again from the data.
    if "rejected" in saved:
        accepted = ~np.isin(
            _per_scan(band, sample, saved, "rejected", ids, 0), (Reason.CHI_SQUARE, Reason.INHERITED)
        )
    state.reasons[~accepted & (state.reasons == Reason.ACCEPTED)] = Reason.INHERITED
    wave = saved.get("1Hz_wave", state.wave)
    return replace(
        state,
        gain=band.gains.restore(gains, saved),
        wave=np.array(wave, float) if wave.shape == state.wave.shape else state.wave,
    )
