"""Write a store, on ranks and threads, so that a kill at any moment loses at most the shards under way.

Each shard has one writer and is renamed into place. The catalogue is replaced last: until then a new store
is unfinished, and one that is being appended to is what it was before.
"""

import hashlib
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from c3store import layout, workspace
from c3store.catalogue import SCANS_PER_SHARD, ArrayForm, Catalogue, to_json, write_catalogue
from c3store.errors import InputError
from c3store.files import replacing, write_whole
from c3store.packing import PackedScan, pack, prepare
from c3store.scans import Header, RawScan, check_header
from c3store.shard import MappedShard, ShardWriter
from c3store.tables import Tables, blank_row, check_shapes, join, read_table, write_tables
from c3store.team import Team
from c3store.workspace import ShardRecord

Result = TypeVar("Result")
# Called on rank 0 with the scans done and the scans to do.
Progress = Callable[[int, int], None]


@dataclass(frozen=True)
class ScanSource:
    """Scans to be stored, and the ``options`` that shaped them; ``options["quantize"]`` is applied here.

    ``stamps`` changes with a scan's file, or is 0 if that is not known. ``origins`` names the file.
    ``troubles`` maps the source's files to the reason why no scan of theirs is known, or to None.
    """

    header: Header
    stamps: Mapping[int, int]
    read: Callable[[int], RawScan]
    options: Mapping[str, Any] = field(default_factory=dict)
    origins: Mapping[int, object] = field(default_factory=dict)
    troubles: Mapping[str, str | None] = field(default_factory=dict)

    def error(self, scan_id: int, cause: object) -> InputError:
        origin = f"{self.origins[scan_id]}: " if scan_id in self.origins else ""
        return InputError(f"{origin}scan {scan_id}, {cause}")


@dataclass(frozen=True)
class Outcome:
    """How many scans were added, and were there before; and what this run skipped, with the reasons."""

    added: int
    kept: int
    skipped: Mapping[str, str]


@dataclass(frozen=True)
class _Plan:
    """The store so far, the scans to add, and the stored scans whose files have changed (id to row)."""

    catalogue: Catalogue
    tables: Tables
    new: list[int]
    doubtful: dict[int, int]


def _plan(store: Path, source: ScanSource, overwrite: bool, scans_per_shard: int | None) -> _Plan:
    catalogue = workspace.find_catalogue(store, overwrite)
    if catalogue is None:
        catalogue = Catalogue(source.header, source.options, scans_per_shard or SCANS_PER_SHARD)
    difference = source.header.difference(catalogue.header)
    for name in sorted({*source.options, *catalogue.options}):
        if source.options.get(name) != catalogue.options.get(name):
            difference = f"--{name} is {source.options.get(name)}, not {catalogue.options.get(name)}"
    if scans_per_shard not in (None, catalogue.scans_per_shard):
        difference = f"--scans-per-shard is {scans_per_shard}, not {catalogue.scans_per_shard}"
    if difference:
        raise InputError(
            f"{store}: the new scans do not go with this store: {difference}; "
            "choose another store, or replace this one with --overwrite"
        )
    tables = {name: read_table(store, catalogue, name) for name in catalogue.tables}
    rows = {scan_id: row for row, scan_id in enumerate(tables[layout.SCAN_ID].tolist())} if tables else {}
    doubtful = {
        scan_id: rows[scan_id]
        for scan_id, stamp in source.stamps.items()
        if scan_id in rows and (stamp == 0 or stamp != tables[layout.STAMP][rows[scan_id]])
    }
    return _Plan(catalogue, tables, sorted(set(source.stamps) - set(rows)), doubtful)


class _Job:
    """One run over a plan."""

    def __init__(
        self,
        store: Path,
        source: ScanSource,
        plan: _Plan,
        team: Team,
        skip_bad: bool,
        progress: Progress | None,
    ) -> None:
        self.store, self.source, self.plan, self.team = store, source, plan, team
        self.catalogue, self.skip_bad = plan.catalogue, skip_bad
        self.shapes = {name: form.shape for name, form in plan.catalogue.tables.items()}
        self.progress = progress if team.is_root else None
        self.done = 0

    def _show(self, more: int) -> None:
        """Show progress, on the guess that each rank has done as many scans of this round as rank 0."""
        total = len(self.plan.new) + len(self.plan.doubtful)
        if self.progress:
            self.progress(min(self.done + more * self.team.size, total), total)

    def _in_rounds(
        self, batches: Mapping[int, list[int]], task: Callable[[int, list[int]], Result]
    ) -> Iterator[Result]:
        """Give each rank one batch a round, and yield the results on rank 0. A fault ends the round's ranks."""
        numbers = list(batches)
        for first in range(0, len(numbers), self.team.size):
            current = numbers[first : first + self.team.size]
            results, fault = [], None
            try:
                results = [task(number, batches[number]) for number in current[self.team.rank :][:1]]
            except (InputError, OSError) as error:
                fault = error
            for other in self.team.allgather(fault):
                if other is not None:
                    raise other
            self.done += sum(len(batches[number]) for number in current)
            self._show(0)
            yield from (result for part in self.team.gather(results) for result in part)

    def _batches(self, scan_ids: Sequence[int], first_row: int) -> dict[int, list[int]]:
        batches: dict[int, list[int]] = {}
        for row, scan_id in enumerate(scan_ids, start=first_row):
            batches.setdefault(row // self.catalogue.scans_per_shard, []).append(scan_id)
        return batches

    def _from_scan(self, scan_id: int, task: Callable[[RawScan], Result]) -> Result | InputError:
        try:
            scan = self.source.read(scan_id)
        except InputError as error:
            return error
        try:
            return task(scan)
        except InputError as error:
            return self.source.error(scan_id, error)

    def _compare(self, _: int, scan_ids: list[int]) -> list[int]:
        """Return those of the scans that could be read, after finding that the store has the same data."""

        def digest(scan: RawScan) -> np.ndarray:
            return prepare(self.catalogue.header, scan, self.source.options.get("quantize"))[1][layout.DIGEST]

        same = []
        digests = self.team.map(lambda scan_id: self._from_scan(scan_id, digest), scan_ids)
        for count, (scan_id, found) in enumerate(zip(scan_ids, digests, strict=True), start=1):
            if isinstance(found, InputError):
                if not self.skip_bad:
                    raise found
            elif np.array_equal(found, self.plan.tables[layout.DIGEST][self.plan.doubtful[scan_id]]):
                same.append(scan_id)
            else:
                raise self.source.error(
                    scan_id,
                    f"its data differ from those of that scan in {self.store}; "
                    "choose another store, or replace this one with --overwrite",
                )
            self._show(count)
        return same

    def _pack(self, scan_id: int) -> PackedScan | InputError:
        quantize, stamp = self.source.options.get("quantize"), self.source.stamps[scan_id]
        return self._from_scan(scan_id, lambda scan: pack(self.catalogue.header, scan, quantize, stamp))

    def _start_shard(self, files: ExitStack, name: str, number: int, inner: tuple[int, ...]) -> ShardWriter:
        """Open a field's shard for writing, with the scans that the store already has in it."""
        catalogue = self.catalogue
        path = layout.shard_path(self.store, name, number, len(inner) - 1)
        shape = (catalogue.scans_per_shard, *inner)
        writer = ShardWriter(files.enter_context(files.enter_context(replacing(path)).open("wb")), shape)
        first = number * catalogue.scans_per_shard
        rows = np.flatnonzero(self.plan.tables.get(layout.presence_table(name), np.zeros(0))[first:]).tolist()
        row = rows[0] if rows else 0
        try:
            old = MappedShard(path, shape) if rows else None
            for row in rows:
                assert old is not None
                writer.add(row, [old.chunk((row, *place)).tobytes() for place in np.ndindex(inner)])
                old.release()
        except InputError as error:
            raise InputError(
                f"{path}: scan {self.plan.tables[layout.SCAN_ID][first + row]}: {error}"
            ) from None
        return writer

    def _write_shard(self, number: int, scan_ids: list[int]) -> ShardRecord:
        stamps = [self.source.stamps[scan_id] for scan_id in scan_ids]
        inputs = json.dumps(to_json([self.catalogue.table_checksums, scan_ids, stamps]), sort_keys=True)
        key = hashlib.sha256(inputs.encode()).hexdigest()
        record = workspace.load_record(self.store, number, key if any(stamps) else "")
        if record is not None and not record.skipped:
            return record

        first_row = max(self.catalogue.rows - number * self.catalogue.scans_per_shard, 0)
        writers: dict[str, ShardWriter] = {}
        dtypes: dict[str, str] = {}
        rows, skipped = [], {}
        with ExitStack() as files:
            for index, packed in enumerate(self.team.map(self._pack, scan_ids)):
                try:
                    if isinstance(packed, InputError):
                        raise packed
                    self._check_shapes(scan_ids[index], packed)
                except InputError as error:
                    if not self.skip_bad:
                        raise
                    skipped[f"scan {scan_ids[index]}"] = str(error)
                    rows.append(blank_row())
                    continue
                for name, chunks in packed.chunks.items():
                    if name not in writers:
                        inner = packed.rows[layout.checksum_table(name)].shape[1:]
                        writers[name] = self._start_shard(files, name, number, inner)
                    writers[name].add(first_row + index, chunks)
                    dtypes[name] = np.result_type(packed.dtypes[name], dtypes.get(name, bool)).name
                rows.append(packed.rows)
                self._show(index + 1)
            for writer in writers.values():
                writer.finish()
        axes = {name: len(self.shapes[layout.checksum_table(name)]) - 1 for name in writers}
        paths = [layout.shard_path(self.store, name, number, axes[name]) for name in writers]
        sizes = {str(path.relative_to(self.store)): path.stat().st_size for path in paths}
        record = ShardRecord(key, join(rows), dtypes, skipped, sizes)
        workspace.save_record(self.store, number, record)
        return record

    def _check_shapes(self, scan_id: int, packed: PackedScan) -> None:
        try:
            check_shapes(self.shapes, packed.rows)
        except InputError as error:
            raise self.source.error(scan_id, error) from None

    def _commit(self, confirmed: list[int], records: list[ShardRecord]) -> Outcome:
        old, source = self.catalogue, self.source
        tables = join([self.plan.tables, *(record.tables for record in records)])
        skipped = {name: cause for name, cause in source.troubles.items() if cause}
        skipped |= {name: cause for record in records for name, cause in record.skipped.items()}
        filled = np.flatnonzero(tables[layout.SCAN_ID] != layout.NO_SCAN)
        if not filled.size:
            raise InputError(
                f"{self.store}: no scan could be read; the first: {next(iter(skipped.values()))}"
            )
        tables = {name: table[: filled[-1] + 1] for name, table in tables.items()}
        for scan_id in confirmed:
            tables[layout.STAMP][self.plan.doubtful[scan_id]] = source.stamps[scan_id]

        dtypes = {name: form.dtype for name, form in old.fields.items()}
        for name, dtype in (item for record in records for item in record.dtypes.items()):
            dtypes[name] = np.result_type(dtype, dtypes.get(name, bool)).name
        tried = {*source.troubles, *(f"scan {scan_id}" for scan_id in self.plan.new)}
        forms, checksums = write_tables(self.store, tables)
        catalogue = replace(
            old,
            finished=True,
            rows=int(filled[-1]) + 1,
            longest_scan=int(tables[layout.NTOD].max()),
            fields={
                name: ArrayForm(dtypes[name], tables[layout.checksum_table(name)].shape[2:])
                for name in sorted(dtypes)
            },
            tables=forms,
            table_checksums=checksums,
            skipped={name: cause for name, cause in old.skipped.items() if name not in tried} | skipped,
        )
        for name, document in layout.zarr_documents(catalogue):
            write_whole(self.store / name, json.dumps(document).encode())
        write_catalogue(self.store, catalogue)
        workspace.tidy(self.store, catalogue)
        added = int((filled >= old.rows).sum())
        return Outcome(added, filled.size - added, skipped)

    def run(self) -> Outcome:
        self._show(0)
        compared = self._in_rounds(self._batches(list(self.plan.doubtful), 0), self._compare)
        confirmed = [scan_id for batch in compared for scan_id in batch]
        records = list(self._in_rounds(self._batches(self.plan.new, self.catalogue.rows), self._write_shard))
        return self.team.on_root(lambda: self._commit(confirmed, records))


def write_source(
    store: Path,
    source: ScanSource,
    team: Team,
    *,
    skip_bad: bool = False,
    overwrite: bool = False,
    scans_per_shard: int | None = None,
    progress: Progress | None = None,
) -> Outcome:
    """Make a store, finish one, or append to one the scans that it lacks. Collective."""
    check_header(source.header, store)
    if not source.stamps or min(source.stamps) < 0:
        raise InputError(f"{store}: a store needs one or more scans, with ids from 0 up")
    with ExitStack() as stack:

        def begin() -> _Plan | Outcome:
            plan = _plan(store, source, overwrite, scans_per_shard)
            troubles = {name: cause for name, cause in source.troubles.items() if cause}
            if not (plan.new or plan.doubtful or troubles.items() - plan.catalogue.skipped.items()):
                return Outcome(0, int((plan.tables[layout.SCAN_ID] != layout.NO_SCAN).sum()), troubles)
            stack.enter_context(workspace.locked(store))
            # Another ingest may have ended since the look above, which a read-only store also allows.
            plan = _plan(store, source, overwrite, scans_per_shard)
            if not plan.catalogue.finished:
                write_catalogue(store, plan.catalogue)
            if overwrite:
                workspace.tidy(store, plan.catalogue)
            return plan

        plan = team.on_root(begin)
        return (
            plan if isinstance(plan, Outcome) else _Job(store, source, plan, team, skip_bad, progress).run()
        )


def write_store(
    path: str | Path,
    header: Header,
    scan_ids: Sequence[int],
    make_scan: Callable[[int], RawScan],
    team: Team | None = None,
    *,
    overwrite: bool = False,
    scans_per_shard: int | None = None,
) -> Outcome:
    """Write scans straight into a store. Collective; each scan is made once, on one thread of one rank."""
    source = ScanSource(header, dict.fromkeys(map(int, scan_ids), 0), make_scan)
    return write_source(
        Path(path), source, team or Team(), overwrite=overwrite, scans_per_shard=scans_per_shard
    )
