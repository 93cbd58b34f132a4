"""Adding and removing atoms. Changed shards are written anew, beside those they replace."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from coverblip_dist.errors import InputError
from coverblip_dist.formats.sequences.conditions import Condition, any_holds
from coverblip_dist.pipelines.dictionary.build import dictionary_warnings, gather, once
from coverblip_dist.pipelines.dictionary.plan import (
    PROBES,
    building_bytes,
    check_disk,
    cut_into_boxes,
    shard_atoms,
    stored_bytes,
    unit_sample,
)
from coverblip_dist.pipelines.dictionary.sources import BoxPart, Source
from coverblip_dist.runtime.memory import cached
from coverblip_dist.runtime.pool import Pool
from coverblip_dist.search.atom_set import AtomSet
from coverblip_dist.search.twins import Probes, find_twins
from coverblip_dist.signals.compression import normalise
from coverblip_dist.sizes import format_size
from coverblip_dist.stores.dictionary import DictionaryStore, Shard, shard_bytes
from coverblip_dist.stores.files.workspace import Workspace

GROWTH = 1.5  # how far insertions may take a shard beyond the size of a new one
EDIT_COPIES = 1.6  # the memory to change a shard, over that to build it
REFUSED_LOSS = 0.05


class Addition(NamedTuple):
    """New atoms that wait in the workspace, and their (parameter, 2) ranges."""

    parts: list[BoxPart]
    atoms: int
    ranges: np.ndarray


@dataclass
class Change:
    """What becomes of one shard: `old` is None for a new one."""

    old: Shard | None
    removed: int = 0
    additions: list[Addition] = field(default_factory=list)

    @property
    def kept(self) -> int:
        return 0 if self.old is None else self.old["atoms"] - self.removed

    @property
    def added(self) -> int:
        return sum(addition.atoms for addition in self.additions)


class Editor:
    """`store` already has the recipe of the edit, which names its scratch and its new shards."""

    def __init__(self, store: DictionaryStore, remove: Sequence[Condition], pool: Pool) -> None:
        self.store, self.remove, self.pool = store, remove, pool
        self.workspace, self.compression = Workspace(store.scratch), store.compression()
        self.losses = dict(store.attributes["compression"])
        self.columns = len(store.parameter_names)

    def changes(self, sources: Sequence[Source]) -> list[Change]:
        """Make the new atoms, and decide the fate of every shard. The store stays as it is."""
        shards, pool = self.store.shards, self.pool
        counting = partial(_count_removed, self.store, self.remove)
        removed = pool.map(counting, shards) if self.remove else [0] * len(shards)
        changes = [Change(*pair) for pair in zip(shards, removed, strict=True)]
        additions = [
            new for index, source in enumerate(sources) for new in self._add(index, source)
        ]
        # Settled once, so that a resumed edit gives its shards the same content on any pool.
        if (hosts := self.workspace.recall("hosts")) is None:
            self.workspace.note("hosts", hosts := self._hosts(changes, additions))
        changes += [Change(None) for _ in range(len(changes), max(hosts, default=0) + 1)]
        for host, addition in zip(hosts, additions, strict=True):
            changes[host].additions.append(addition)
        return changes

    def apply(self, changes: Sequence[Change]) -> dict[str, Any]:
        """Write the changed shards, and return the attributes that would put them in force."""
        store, pool = self.store, self.pool
        left = [(store.shard_name(k), c) for k, c in enumerate(changes) if c.kept + c.added]
        changed = [(name, change) for name, change in left if change.removed or change.added]
        sizes = [change.kept + change.removed + change.added for _, change in changed]
        task_bytes = self._editing_bytes(max(sizes, default=0))
        pool.require(task_bytes, store.folder, "changing a shard")
        unwritten = (not self.workspace.has(f"done/{name}") for name, _ in changed)
        self._check_room(sum(size for size, due in zip(sizes, unwritten, strict=True) if due))
        task = partial(_change_shard, store, self.workspace, self.remove)
        made = pool.map(task, changed, label="Changing shards", task_bytes=task_bytes)
        new = {shard["name"]: shard for shard in made}
        shards = [new.get(name) or cast(Shard, change.old) for name, change in left]
        return {**store.shard_attributes(shards), "compression": self.losses}

    def warnings(self) -> list[str]:
        """Look for twins afresh, once `store` describes the new shards."""
        store, shards = self.store, self.store.shards
        survey = partial(self.pool.map, items=shards, task_bytes=2 * max(map(shard_bytes, shards)))
        probes = Probes(*map(np.concatenate, zip(*survey(partial(_probes, store)), strict=True)))
        twins = survey(partial(_twins, store, probes), label="Looking for duplicates")
        return dictionary_warnings(store, shards, twins, len(probes.unit))

    def _add(self, index: int, source: Source) -> list[Addition]:
        check_disk(source, self.store.folder, 0)
        keep = partial(_is_wanted, self.store, self.remove)
        unit, table, _ = unit_sample(source, self.pool)
        table = table[: len(unit)]
        self._check_loss(source, unit[keep(table.astype(np.float32))])
        if (boxes := self.workspace.recall(f"boxes/{index}")) is None:
            self._check_room(2 * int(source.count * keep(table.astype(np.float32)).mean()))
            rows = self.compression.rows(unit)
            normalise(rows)
            most = shard_atoms(
                self.store.atoms + source.count, self.compression, self.columns, self.pool
            )
            boxes = cut_into_boxes(source, rows, table, math.ceil(most / 2))
            self.workspace.note(f"boxes/{index}", boxes)
        named = {f"added/{index}-{number}": box for number, (box, _) in enumerate(boxes)}
        made = source.parts(
            named, self.compression, self.workspace, self.pool, stored=True, keep=keep
        )
        additions = []
        for parts in made.values():
            tables = [part.parameters(self.workspace) for part in parts]
            if sum(map(len, tables)):
                new = np.concatenate(tables)
                additions.append(Addition(parts, len(new), np.c_[new.min(axis=0), new.max(axis=0)]))
        return additions

    def _check_loss(self, source: Source, unit: np.ndarray) -> None:
        lost = self.compression.loss(unit).mean if len(unit) else 0.0
        if lost > max(REFUSED_LOSS, 3 * self.losses["energy_lost"]):
            cause = f"the dictionary's basis would lose {lost:.0%} of the new atoms' energy"
            raise InputError(source.label, cause, "make a new dictionary from the whole grid")
        self.losses["energy_lost_of_added"] = max(lost, self.losses.get("energy_lost_of_added", 0))

    def _check_room(self, atoms: int) -> None:
        needed = atoms * stored_bytes(self.compression, self.columns)
        if (free := self.store.folder.free_bytes()) is not None and needed > free:
            cause = f"this edit needs {format_size(needed)} of disk; {format_size(free)} are free"
            raise InputError(self.store.folder, cause, "make room, or change fewer atoms")

    def _editing_bytes(self, atoms: int) -> int:
        return building_bytes(int(EDIT_COPIES * atoms), self.compression, self.columns)

    def _hosts(self, changes: Sequence[Change], additions: Sequence[Addition]) -> list[int]:
        """For each addition, the nearest shard that has room for it, or else a new one."""
        sizes = [change.kept + change.removed for change in changes]
        total = sum(change.kept for change in changes) + sum(new.atoms for new in additions)
        most = shard_atoms(total, self.compression, self.columns, self.pool)
        ranges = np.array([shard["ranges"] for shard in self.store.shards])
        spans = np.maximum(np.ptp(ranges, axis=(0, 2)), np.finfo(np.float32).tiny)
        hosts = []
        for addition in additions:
            low, high = addition.ranges.T
            gaps = np.maximum(np.maximum(ranges[:, :, 0] - high, low - ranges[:, :, 1]), 0)
            apart = np.abs(ranges.mean(axis=2) - (low + high) / 2)
            host = int(np.lexsort([(apart / spans).sum(axis=1), (gaps / spans).sum(axis=1)])[0])
            size = sizes[host] + addition.atoms
            if size > GROWTH * most or self._editing_bytes(size) > self.pool.memory_bytes:
                host, sizes = len(sizes), [*sizes, 0]
            sizes[host] += addition.atoms
            hosts.append(host)
        return hosts


def _count_removed(store: DictionaryStore, remove: Sequence[Condition], shard: Shard) -> int:
    return int(any_holds(remove, store.shard_array(shard, "parameters")).sum())


def _is_wanted(
    store: DictionaryStore, remove: Sequence[Condition], table: np.ndarray
) -> np.ndarray:
    """(atom,) whether a row is neither in the dictionary already nor to be removed."""
    wanted, keys = ~any_holds(remove, table), _keys(table)
    for shard in store.shards:
        low, high = np.array(shard["ranges"], np.float32).T
        rows = np.flatnonzero(wanted & ((low <= table) & (table <= high)).all(axis=1))
        if len(rows):
            load = partial(_sorted_keys, store, shard)
            known = cached((store.folder.url, store.identity, shard["name"], "keys"), load)
            wanted[rows] = known.take(np.searchsorted(known, keys[rows]), mode="clip") != keys[rows]
    return wanted


def _sorted_keys(store: DictionaryStore, shard: Shard) -> np.ndarray:
    return np.sort(_keys(store.shard_array(shard, "parameters")))


def _keys(table: np.ndarray) -> np.ndarray:
    """The bytes of each float32 row as one sortable value. Adding 0 makes -0 equal to 0."""
    return np.ascontiguousarray(table + np.float32(0)).view(f"S{4 * table.shape[1]}")[:, 0]


def _change_shard(
    store: DictionaryStore,
    workspace: Workspace,
    remove: Sequence[Condition],
    item: tuple[str, Change],
) -> Shard:
    name, change = item
    parts = [part for addition in change.additions for part in addition.parts]

    def work() -> Shard:
        if change.old is None or not change.kept:
            return store.write_shard(name, AtomSet.build(*gather(workspace, parts, change.added)))
        atoms = store.read_shard(change.old)
        if change.removed:
            atoms = atoms.without(any_holds(remove, atoms.parameters))
        if change.added:
            atoms = atoms.inserted(*gather(workspace, parts, change.added))
        return store.write_shard(name, atoms)

    return once(workspace, name, work)


def _probes(store: DictionaryStore, shard: Shard) -> Probes:
    count = min(shard["atoms"], math.ceil(PROBES * shard["atoms"] / store.atoms))
    rows = np.random.default_rng(0).choice(shard["atoms"], count, replace=False)
    rows = rows[store.shard_array(shard, "norms")[rows] > 0]
    return Probes(*(store.shard_array(shard, name)[rows] for name in Probes._fields))


def _twins(store: DictionaryStore, probes: Probes, shard: Shard) -> list[dict[str, Any]]:
    ranges = np.array([store.parameter_ranges[name] for name in store.parameter_names])
    unit, parameters = (store.shard_array(shard, name) for name in Probes._fields)
    return find_twins(probes, unit, parameters, ranges)
