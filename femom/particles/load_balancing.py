"""Ranks with many particles have those with few run the loops over a part of them.

The particles stay with the rank that owns their place, and so does all that involves the mesh. For each loop, a sender
sends rows with the fields around them, and gets back what the loop has made of them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from femom.arrays import Array
from femom.codegen.emit import aligned
from femom.particles.grid import END, FIRST, MIDDLE, PERIOD, REACH, STRIDE, Grid

LEAST_TRANSFER = 1000  # rows: fewer take less time than the messages
TOLERATED = 1.1  # times the mean count
TAG = 15


@dataclass(frozen=True)
class Job:
    """A loop of `particles.c` with its arrays. `values` has a row for each of the `rows`."""

    name: str
    rows: Array
    values: Array | None
    fields: Array | None
    deposit: Array | None

    def part(self, start: int, stop: int) -> "Job":
        return replace(
            self, rows=self.rows[start:stop], values=None if self.values is None else self.values[start:stop]
        )

    @property
    def written_rows(self) -> list[Array]:
        return [self.rows] if self.name == "leap" else [] if self.values is None else [self.values]


def loans(counts: Sequence[int]) -> list[tuple[int, int, int]]:
    """Return (sender, receiver, rows), which leave each rank about the mean count to work on."""
    mean, found = -(-sum(counts) // len(counts)), list[tuple[int, int, int]]()
    if max(counts) <= TOLERATED * mean:
        return found
    capacity = [[rank, mean - count] for rank, count in enumerate(counts) if count < mean]
    for sender, count in enumerate(counts):
        excess = count - mean
        while excess > 0 and capacity:
            size = min(excess, capacity[-1][1])
            found += [(sender, capacity[-1][0], size)] * (size >= LEAST_TRANSFER)
            excess, capacity[-1][1] = excess - size, capacity[-1][1] - size
            if not capacity[-1][1]:
                capacity.pop()
    return found


class LoadBalancer:
    """`run` does a job on this rank, given the box of its grid. `worked` counts the rows that it was given."""

    def __init__(self, grid: Grid, width: int, run: Callable[[Job, Array], None]) -> None:
        self._comm, self._shape, self._width, self._run = grid.comm, grid.shape[::-1], width, run
        self._sent: list[tuple[int, int]] = []
        self._received: list[tuple[int, int]] = []
        self.worked = 0

    def plan(self, counts: Sequence[int]) -> None:
        """Take note of every rank's number of particles."""
        rank, planned = self._comm.rank, loans(counts)
        self._sent = [(receiver, size) for sender, receiver, size in planned if sender == rank]
        self._received = [(sender, size) for sender, receiver, size in planned if receiver == rank]

    def share(self, job: Job, box: Array) -> None:
        """Do a job on this rank's particles. Collective."""
        if self._sent:
            return self._send(job, box)
        guests = [(rank, *found) for rank, size in self._received if (found := self._receive(job, rank, size))]
        replies = []
        for rank, guest, its_box in guests:
            self._work(guest, its_box)
            results = guest.written_rows + ([] if guest.deposit is None else [guest.deposit])
            replies += [self._comm.Isend(result, rank, TAG) for result in results]
        self._work(job, box)
        MPI.Request.Waitall(replies)

    def _work(self, job: Job, box: Array) -> None:
        self._run(job, box)
        self.worked += len(job.rows)

    def _around(self, rows: Array, box: Array) -> Array:
        """Return the part of a box that rows touch, also after a drift."""
        extent, part = np.empty((2, len(box))), box.copy()
        self._run(Job("extent", rows, extent, None, None), box)
        extent += [[-REACH], [self._width + REACH]]
        # A row that drifts must not be taken for its periodic image, unless all nodes along that axis are there.
        cut = (box[:, PERIOD] == 0) | (extent[1] - extent[0] < box[:, PERIOD])
        part[cut, FIRST], part[cut, END] = np.clip(extent, box[:, FIRST], box[:, END])[:, cut]
        part[cut, MIDDLE] = extent.mean(axis=0)[cut]
        part[:, STRIDE] = np.cumprod([1, *_lengths(part)[:-1]])
        return part

    def _window(self, values: Array, part: Array) -> Array:
        ranges = [slice(int(axis[FIRST]), int(axis[END])) for axis in part[::-1]]
        return values.reshape(*self._shape, -1)[tuple(ranges)]

    def _send(self, job: Job, box: Array) -> None:
        comm, kept, sent, away = self._comm, len(job.rows), [], []
        for rank, size in self._sent:
            loan = job.part(kept - size, kept)
            part = self._around(loan.rows, box)
            arrays = [part]
            if _is_worthwhile(part, size):
                kept -= size
                away.append((rank, loan, part))
                fields = [] if job.fields is None else [np.ascontiguousarray(self._window(job.fields, part))]
                arrays += [loan.rows, *fields]
            sent += [comm.Isend(array, rank, TAG) for array in arrays]
        MPI.Request.Waitall(sent)  # over a network, a message moves only while its sender waits
        self._work(job.part(0, kept), box)
        for rank, loan, part in away:
            for row in loan.written_rows:
                comm.Recv(row, rank, TAG)
            if job.deposit is not None:
                window = self._window(job.deposit, part)
                comm.Recv(deposit := np.empty(window.shape), rank, TAG)
                window += deposit

    def _receive(self, own: Job, rank: int, size: int) -> tuple[Job, Array] | None:
        comm, part = self._comm, np.empty((len(self._shape), STRIDE + 1))
        comm.Recv(part, rank, TAG)
        if not _is_worthwhile(part, size):
            return None
        nodes, rows = int(_lengths(part).prod()), np.empty((size, own.rows.shape[1]))
        comm.Recv(rows, rank, TAG)
        fields = None if own.fields is None else aligned(np.empty((nodes, 8)))
        if fields is not None:
            comm.Recv(fields, rank, TAG)
        values = None if own.values is None else np.empty_like(rows)
        return Job(own.name, rows, values, fields, None if own.deposit is None else np.zeros((nodes, 4))), part


def _lengths(box: Array) -> Array:
    return box[:, END] - box[:, FIRST]


def _is_worthwhile(part: Array, rows: int) -> bool:
    """Sending a node takes about as long as working on a row."""
    return bool(_lengths(part).prod() <= rows)
