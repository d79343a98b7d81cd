"""Finds bad starts and bad signals for the hunt, from the loop with its roundings and clamps left out.

This only guides the search. Every figure that the hunt reports comes from running the compiled C.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qsdgen.common import Array
from qsdgen.fixedpoint.unrounded import row_gains
from qsdgen.harness.loop import ClosedLoop
from qsdgen.harness.powers import Powers

_LONGEST_PLAN = 2**14
_LARGEST_PLAN = 2**22
"""Numbers in one plan."""
_FADED = 0.01


def _signs(values: Array) -> Array:
    return np.where(values < 0, -1.0, 1.0)


class Strain(NamedTuple):
    """How near one signal comes to its limit, at worst."""

    share: float
    """Of the limit."""
    corner: Array
    sample: int


class Adversary:
    """One member's linearised loop, z+ = flow jump z, from just before one sample to just before the next.

    z = [x; past commands, newest first; memory; references; load; 1]. A long delay makes z long, but its
    entries only shift along, so the matrices are built sparse.

    A corner is a vector of signs over [start; load; setpoints].
    """

    def __init__(self, loop: ClosedLoop, member: Array) -> None:
        self.loop, self.member = loop, member
        spec, program, claim = loop.plant.spec, loop.certified.program, loop.certified.claim
        n, m, p, q = spec.n, spec.m, spec.p, len(spec.load)
        model = loop.plant.linearised(member)
        self._flows, self._rest = model.flows(loop.timeline), loop.rest_points.linear_map(model)

        # At each cut, the age in samples of the command that acts.
        lags = [-((cut - loop.native.nominal) // loop.cuts) for cut in range(loop.cuts)]
        # Each name from `x` to `one` is the matrix that takes z to that part of it.
        ends = np.cumsum([0, n, m * (lags[0] + 1), len(program.memory), len(program.references), q, 1])
        identity = sparse.identity(ends[-1], format="csr")
        x, past, memory, references, load, one = (identity[ends[i] : ends[i + 1]] for i in range(6))
        acting = {lag: past[lag * m : (lag + 1) * m] for lag in set(lags)}

        # A reading sees the command that acted over the last cut of the period before.
        sensors = sparse.csr_matrix(model.reading) @ sparse.vstack([x, acting[lags[-1]], one])
        operands = sparse.vstack([sensors, references, memory])
        gains = row_gains(program)
        signals = sparse.vstack([sparse.identity(program.first_row), sparse.csr_matrix(gains)], format="csr")
        commands, updates = (
            signals[list(numbers)] @ operands for numbers in (program.commands, program.updates)
        )
        jump = sparse.vstack([x, commands, past[:-m], updates, references, load, one])

        moved, inputs = (
            x.toarray(),
            {lag: sparse.vstack([acting[lag], load, one]).toarray() for lag in acting},
        )
        for lag, step in zip(lags, self._flows, strict=True):
            moved = step @ np.vstack([moved, inputs[lag]])
        flow = sparse.vstack([sparse.csr_matrix(moved), identity[n:]])
        self._period = (flow @ jump).tocsr()
        self._forward, self._backward = Powers(self._period), Powers(self._period.T.tocsr())

        # What a step writes that its sensors can change: the commands, and the words in `loop.fresh`.
        written = sparse.vstack([past[:m], memory[loop.fresh]])
        self._kept = sparse.vstack([x, written @ flow.T], format="csr")
        sources = [*program.commands, *(program.updates[word] for word in loop.fresh)]
        self._from_sensors = signals[sources][:, :p].toarray()

        # The box of starts is its last column, plus or minus each of the others.
        low, high = spec.setpoint_low, spec.setpoint_high
        centre = one.toarray()[0] + references.T @ ((high + low) / 2)
        sides = sparse.vstack([x, load, references]).toarray().T
        self._box = np.column_stack(
            [sides * np.concatenate([claim.start, spec.load, (high - low) / 2]), centre]
        )
        self._setpoint_steps = references.toarray()
        self._constants = sparse.vstack([load, references, one]) @ self._box

        limited = [*program.sensors, *(row.signal for row in program.rows)]
        limits = np.array(
            [min(-signal.low, signal.high) or signal.magnitude or 1 for signal in limited], float
        )
        self._shares = np.vstack([sensors.toarray(), gains @ operands]) / limits[:, None]
        self._tracked = sensors[list(loop.certified.spec.tracked)].toarray()
        if claim.peak is not None:
            self._shares = np.vstack([self._shares, x.toarray() / claim.peak[:, None]])

    @property
    def work(self) -> float:
        """What has been spent on this member so far, in the units of `ClosedLoop.period_work`."""
        return 8e6 + self._forward.work + self._backward.work

    @cached_property
    @np.errstate(all="ignore")
    def strains(self) -> list[Strain]:
        """For each sensor, each row, and last each state if the claim has a peak."""
        peaks, when = np.zeros(len(self._shares)), np.zeros(len(self._shares), dtype=int)
        corners = np.ones((len(peaks), self._box.shape[1] - 1))
        z, stride, sample = self._box, 1, 0
        while sample <= min(self.loop.settled, self._forward.horizon):
            response = self._shares @ z
            shares = np.abs(response).sum(axis=1)
            higher = shares > peaks
            peaks[higher], when[higher] = shares[higher], sample
            corners[higher] = _signs(response[higher, :-1])
            z, sample = self._forward.apply(stride, z), sample + stride
            if sample >= 32 * stride:
                stride *= 2
        return list(map(Strain, peaks.tolist(), corners, when.tolist()))

    def peak_strain(self, state: int) -> Strain:
        """The corner that takes a state highest above the operating point. The claim must have a peak."""
        return self.strains[state - self.loop.plant.spec.n]

    def straining_corners(self) -> list[Strain]:
        """The distinct corners of `strains`, each with its latest sample. The most strained come first."""
        distinct: dict[bytes, Strain] = {}
        for strain in sorted(self.strains, key=lambda strain: -strain.share):
            first = distinct.get(strain.corner.tobytes(), strain)
            distinct[strain.corner.tobytes()] = first._replace(sample=max(first.sample, strain.sample))
        return list(distinct.values())

    @cached_property
    @np.errstate(all="ignore")
    def setpoint_responses(self) -> Array:
        """[signal, sample, setpoint]: the response to a step of one count, until about `settle_time`.

        The signals are the tracked sensors, and then those of `strains`, as shares of their limits.
        """
        kept = sparse.csr_matrix(np.vstack([self._tracked, self._shares]))
        length = max(16, min(self.loop.settled, _LONGEST_PLAN, _LARGEST_PLAN // (2 * kept.shape[0])))
        responses = [
            next(rows for rows in self._forward.sequences(step, kept) if len(rows) >= length)[:length]
            for step in self._setpoint_steps
        ]
        return np.nan_to_num(np.transpose(responses))

    @cached_property
    @np.errstate(all="ignore")
    def _left(self) -> Array:
        """Each state's distance from rest at `settle_time`, for each column of the box."""
        z = self._forward.apply(min(self.loop.settled, self._forward.horizon), self._box)
        return z[: len(self._rest)] - self._rest @ self._constants

    @property
    def lingering_corners(self) -> Array:
        """For each state, the corner that leaves it highest above rest at `settle_time`."""
        return _signs(self._left[:, :-1])

    @np.errstate(all="ignore")
    def severity(self, state: int) -> float:
        """A rough share of its bound that a state reaches, by which members are told apart.

        It adds what is left of the start, any offset, and the impulse sums of rounding, noise and the rest.
        """
        spec, loop = self.loop.plant.spec, self.loop
        sizes = [
            np.full(spec.m, 0.5),
            np.zeros(len(loop.fresh)),
            0.5 + spec.noise / spec.sensor.step,
            np.full(spec.m, (spec.jitter + spec.sample_jitter) / spec.period * loop.cuts),
            np.tile(spec.disturbance, loop.cuts),
        ]
        total = np.abs(self.plan(state)).sum(axis=0) @ np.concatenate(sizes) + np.abs(self._left[state]).sum()
        return float(np.nan_to_num(total / loop.certified.claim.bound[state], nan=np.inf))

    @np.errstate(all="ignore")
    def plan(self, state: int) -> Array:
        """How to push one state highest at the sample after the plan's last; see `interface.h`."""
        loop, spec = self.loop, self.loop.plant.spec
        n, m = spec.n, spec.m
        width = self._kept.shape[0] + m + spec.p + loop.cuts * len(spec.load)
        # Row k: how the state answers to x and to what a step writes, k periods earlier.
        aim = np.eye(1, self._period.shape[0], state)[0]
        for costates in self._backward.sequences(aim, self._kept):
            sizes = np.abs(costates[:, :n]) @ loop.certified.claim.bound
            faded = sizes[len(sizes) * 3 // 4 :].max() < _FADED * sizes.max()
            if len(costates) >= min(_LONGEST_PLAN, _LARGEST_PLAN // (2 * width)):
                break
            if faded and len(costates) >= 16 + 2 * loop.native.depth:
                break
        onto_x, written = np.split(costates[::-1], [n], axis=1)

        lag, arrival = divmod(loop.native.nominal, loop.cuts)
        early, pushes, onward = np.zeros((len(onto_x), m)), [], np.eye(n)
        for cut in reversed(range(loop.cuts)):
            effect = onward @ self._flows[cut]
            pushes.append(onto_x @ effect[:, n + m : -1])
            if cut == arrival:
                early[: len(onto_x[lag:])] = onto_x[lag:] @ effect[:, n : n + m]
            onward = effect[:, :n]
        return np.nan_to_num(np.hstack([written, written @ self._from_sensors, early, *pushes[::-1]]))
