"""Cutting one rank's part out of a structure, in a numbering of its own.

A part has the groups that the rank owns, and those of other ranks that it updates, which we call ghosts. Their panels
and columns keep their order. Ghosts are summed one at a time, so they all lie in the same room after the owned panels.
Its values are the entries of A in its owned columns.
"""

from typing import NamedTuple

import numpy as np

from cholsolve.engine.mapping import Mapping, group_sizes, jobs_in_order, neighbours
from cholsolve.records import NONE, SLACK, SUBTREE, Flags, Ints, Layout, Schedule, Subtrees, TaskGraph
from cholsolve.structure.record import Structure
from cholsolve.symbolic.indexing import offsets, owners, ranges, sorting_order
from cholsolve.symbolic.layout import panel_sizes


class Job(NamedTuple):
    """Either a run of groups that need no message, or one group that several ranks update."""

    tasks: slice
    columns: slice
    numbers: slice  # in the storage
    children: list[int]  # the ranks whose sums it adds
    parent: int  # the rank that it sends its sum to, or NONE if it owns the groups

    @property
    def is_local(self) -> bool:
        return self.parent == NONE and not self.children


class Part(NamedTuple):
    schedule: Schedule  # its tasks are in the order of the jobs, and each job has one subtree for solves
    jobs: list[Job]
    storage_size: int
    columns: Ints  # each column's place in the whole order of elimination
    unknowns: Ints  # and in the caller's numbering
    is_owned: Flags
    origins: Ints  # for each of its values, the place among the canonical values of all ranks


class Cutter:
    def __init__(self, structure: Structure, layout: Layout, mapping: Mapping) -> None:
        self._structure, self._mapping, self._layout = structure, mapping, layout

    def part(self, rank: int) -> Part:
        mapping, whole, structure = self._mapping, self._layout, self._structure
        own_jobs = jobs_in_order(mapping, rank)
        groups = np.sort(mapping.jobs["group"][own_jobs])
        counts = np.diff(mapping.first_panel)[groups]
        names, is_own = ranges(mapping.first_panel[groups], counts), (mapping.owner[groups] == rank).repeat(counts)
        columns = ranges(whole.panels["first_column"][names], whole.panels["width"][names])
        layout = self._layout_of(names, is_own, columns, offsets(counts))
        is_owned = is_own.repeat(layout.panels["width"])
        layout, origins = self._with_entries(layout, columns, is_owned)
        tasks, jobs, subtrees = self._plan(own_jobs, groups, offsets(counts), layout)
        panels, unknowns = layout.panels, structure.perm[columns]
        size = int((panels["offset"] + panel_sizes(panels)).max(initial=0)) + SLACK
        return Part(Schedule(layout, tasks, subtrees, None), jobs, size, columns, unknowns, is_owned, origins)

    def _layout_of(self, names: Ints, is_own: Flags, columns: Ints, first_panel: Ints) -> Layout:
        """`names` are the panels' numbers in the whole layout, and `first_panel` says where their groups begin."""
        whole, panels = self._layout, self._layout.panels[names]
        group_start = first_panel[:-1].repeat(np.diff(first_panel))
        starts = offsets(panel_sizes(panels))
        owned_starts = offsets(np.diff(starts) * is_own)
        panels["offset"] = np.where(is_own, owned_starts[:-1], owned_starts[-1] + starts[:-1] - starts[group_start])
        panels["first_column"] = offsets(panels["width"])[:-1]
        panels["parent"] = np.where(is_own & (panels["parent"] != NONE), names.searchsorted(panels["parent"]), NONE)
        is_within = panels["first_source"] >= names[group_start]
        panels["first_source"] = np.where(is_within, names.searchsorted(panels["first_source"]), NONE)
        kept, panels["row_start"] = _compacted(panels["row_start"], panels["height"] * is_own)
        rows = np.append(columns.searchsorted(whole.rows[kept]), np.zeros(SLACK, int)).astype(np.int32)

        sent = (panels["end_update"] - panels["first_update"]) * is_own
        updates = whole.updates[ranges(panels["first_update"], sent)]
        updates["source"], updates["target"] = owners(sent), names.searchsorted(updates["target"])
        kept, updates["relind"] = _compacted(
            updates["relind"], panels["height"][updates["source"]] - updates["first_row"]
        )
        relind = np.append(whole.relind[kept], np.zeros(SLACK, whole.relind.dtype))
        for name, sizes in (("update", sent), ("incoming", np.bincount(updates["target"], minlength=len(panels)))):
            panels[f"first_{name}"], panels[f"end_{name}"] = offsets(sizes)[:-1], offsets(sizes)[1:]
        return whole._replace(
            panels=panels, updates=updates, incoming=sorting_order(updates["target"]), relind=relind, rows=rows
        )

    def _with_entries(self, layout: Layout, columns: Ints, is_owned: Flags) -> tuple[Layout, Ints]:
        whole, panels = self._layout, layout.panels
        sizes = (whole.diagonal[columns + 1] - whole.diagonal[columns]) * is_owned
        entries, diagonal = ranges(whole.diagonal[columns], sizes), offsets(sizes).astype(whole.diagonal.dtype)
        panels["first_entry"] = diagonal[panels["first_column"]]
        panels["end_entry"] = diagonal[panels["first_column"] + panels["width"]]
        sources = np.arange(len(entries), dtype=whole.sources.dtype)
        return layout._replace(diagonal=diagonal, sources=sources, drops=whole.drops[entries]), whole.sources[entries]

    def _plan(
        self, own_jobs: Ints, groups: Ints, first_panel: Ints, layout: Layout
    ) -> tuple[TaskGraph, list[Job], Subtrees]:
        mapping, panels = self._mapping, layout.panels
        in_order = mapping.jobs["group"][own_jobs]
        local = groups.searchsorted(in_order)
        first_task = mapping.graph.tasks["first_panel"].searchsorted(mapping.first_panel)
        slabs, counts = np.diff(first_task)[in_order], np.diff(first_panel)[local]
        tasks = mapping.graph.tasks[ranges(first_task[in_order], slabs)]
        tasks["first_panel"] = first_panel[local].repeat(slabs)
        tasks["end_panel"] = first_panel[local + 1].repeat(slabs)

        is_shared = np.diff(mapping.first_job)[in_order] > 1
        bounds = np.append(np.flatnonzero(is_shared | np.append(True, is_shared)[:-1]), len(own_jobs))
        task_bounds, sizes = offsets(slabs)[bounds].tolist(), group_sizes(panels, first_panel)
        first_column = np.append(panels["first_column"], len(layout.diagonal) - 1)
        ranks = mapping.jobs["rank"]
        jobs = []
        for k, at in enumerate(bounds[:-1].tolist()):
            children, parent = neighbours(mapping, int(own_jobs[at]))
            first, end = first_panel[local[at] : local[at] + 2]
            numbers = slice(start := int(panels["offset"][first]), start + int(sizes[local[at]]))
            neighbouring = ranks[children].tolist(), NONE if parent == NONE else int(ranks[parent])
            jobs.append(Job(slice(*task_bounds[k : k + 2]), slice(*first_column[[first, end]]), numbers, *neighbouring))

        pieces, members = np.zeros(len(jobs), SUBTREE), ranges(first_panel[local], counts).astype(np.int32)
        pieces["first"], pieces["end"] = offsets(counts)[bounds[:-1]], offsets(counts)[bounds[1:]]
        for piece in pieces:
            members[piece["first"] : piece["end"]].sort()  # so that a solve reads its panels as they lie
        graph = mapping.graph._replace(tasks=tasks, shared_order=np.arange(len(tasks), dtype=np.int32))
        return graph, jobs, Subtrees(pieces, members, layout.rows, layout.rows[:0])


def _compacted(starts: Ints, sizes: Ints) -> tuple[Ints, Ints]:
    """The places that some overlapping ranges cover, and where each range starts among those."""
    order = np.argsort(starts, kind="stable")
    ends = np.maximum.accumulate(starts[order] + sizes[order]) if len(order) else starts
    firsts = np.maximum(starts[order], np.append(0, ends)[:-1])
    kept = ranges(firsts, ends - firsts)
    return kept, kept.searchsorted(starts)
