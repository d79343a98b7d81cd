"""The loop's sensitivity at the plant input, in actuator steps, and the margins that follow from it."""

import math
from typing import Any

import numpy as np
from scipy.linalg import schur

from qsdgen.common import Array
from qsdgen.model.delay import DelayedSystem
from qsdgen.model.design import Margins
from qsdgen.model.loop import Loop

_AROUND_A_POLE = np.array([-2.0, -0.7, 0.0, 0.7, 2.0])
"""Frequencies beside a sharp pole's own, in units of its distance from the unit circle."""
_SHARP = 0.3
"""A pole is sharp if that distance is less than this share of its frequency."""
_BELOW_SLOWEST, _LOWEST_FREQUENCIES = 0.05, (1e-10, 0.01)
"""A grid begins at this share of the slowest pole's distance from 1, but within this range."""
_RIVAL, _MOST_PEAKS = 0.8, 8
"""A local maximum is followed if it has this share of the highest, and is among the so many highest."""
_AROUND_A_PEAK = 11
"""Frequencies between a maximum's two neighbours on the grid."""
_PEAK_GRID, _MARGIN_GRID = 1200, 6000
_DEADBEAT_DECAY = 30
"""Per period: what a loop with every pole at 0 is said to have."""
_LEAST_COMPLEMENT, _LEAST_GAIN_FACTOR = 1e-9, 1e-6
"""Below these, a value of T and a critical gain factor are taken for 0, which limits no gain."""


def _shares(count: int) -> Array:
    return np.arange(count) / (count - 1)


class Sensitivity:
    """S(z) = I + F (z I - A)^-1 Gamma(z): from a signal added to the command, to the sum.

    Frequencies are in radians a sample. With feedthrough the signal also adds to the readings, where it
    acts as their errors do. Get one from `sensitivity_of`, which also covers a long dead time.
    """

    def __init__(self, loop: Loop, rows: Array) -> None:
        self.loop, self.shape = loop, rows.shape
        self.A, self.F = rows[loop.core_block], rows[loop.arriving[:, None], loop.core]
        plant, self._errors = loop.plant, np.arange(loop.size, loop.first_rounding)
        self._as_errors = plant.feedthrough / plant.sensor_error[:, None]
        self.Gamma = plant.Gamma
        """lag x state x m, for the first states: the plant's, or with feedthrough all."""
        if plant.feedthrough.any():
            self.Gamma = self._into_every_state()
            self.Gamma[plant.reading_lag] += rows[loop.core[:, None], self._errors] @ self._as_errors
        self._through = rows[loop.arriving[:, None], self._errors] @ self._as_errors
        self.triangle, basis = schur(self.A, output="complex", check_finite=False)
        self.poles = np.diag(self.triangle)
        self._into = basis[: self.Gamma.shape[1]].conj().T @ self.Gamma
        self._out = self.F @ basis

    @property
    def decay(self) -> float:
        """Of the slowest pole, 1/s."""
        return (
            -math.log(max(np.abs(self.poles).max(), math.exp(-_DEADBEAT_DECAY))) / self.loop.plant.spec.period
        )

    def _into_every_state(self) -> Array:
        return np.pad(self.Gamma, ((0, 0), (0, len(self.A) - self.Gamma.shape[1]), (0, 0)))

    def _delays(self, z: Any) -> Any:
        return z[:, None] ** -np.arange(len(self._into))

    def _direct(self, z: Any) -> Any:
        """The part of S that passes through no state."""
        return np.eye(len(self.F)) + z[:, None, None] ** -self.loop.plant.reading_lag * self._through

    def at(self, frequencies: Array) -> Any:
        """frequency x m x m."""
        z, m = np.exp(1j * frequencies), len(self.F)
        states = np.einsum("fl,lnm->nfm", self._delays(z), self._into).reshape(len(self.A), -1)
        inverse = np.repeat(1 / (z - self.poles[:, None]), m, axis=1)
        for i in range(len(states) - 1, -1, -1):
            states[i] = (states[i] + self.triangle[i, i + 1 :] @ states[i + 1 :]) * inverse[i]
        return (self._out @ states).reshape(m, len(z), m).transpose(1, 0, 2) + self._direct(z)

    def _norms(self, frequencies: Array) -> Array:
        S = self.at(frequencies)
        if len(self.F) == 1:
            return np.abs(S[:, 0, 0])
        return np.sqrt(np.linalg.eigvalsh(S @ S.conj().transpose(0, 2, 1))[:, -1])

    def grid(self, count: int) -> Array:
        """About `count` frequencies, and more around each lightly damped pole."""
        damping, angle = 1 - np.abs(self.poles), np.angle(self.poles)
        sharp = damping < _SHARP * angle
        near = (angle[sharp, None] + damping[sharp, None] * _AROUND_A_POLE).ravel()
        lowest = float(np.clip(_BELOW_SLOWEST * np.abs(1 - self.poles).min(), *_LOWEST_FREQUENCIES))
        # Three quarters are spaced geometrically, and the rest evenly.
        spread = [lowest * (math.pi / lowest) ** _shares(count * 3 // 4)[:-1], math.pi * _shares(count // 4)]
        return np.unique(np.clip(np.concatenate([near, *spread]), lowest, math.pi))

    def peaks(self, count: int, floor: float) -> tuple[Array, Array]:
        """Frequency and height of the highest local maxima of |S|; left rough if all are below `floor`."""
        grid = self.grid(count)
        norms = self._norms(grid)
        padded = np.concatenate([[0.0], norms, [0.0]])
        tops = np.flatnonzero((norms > padded[:-2]) & (norms >= padded[2:]) & (norms > _RIVAL * norms.max()))
        tops = tops[np.argsort(-norms[tops])[:_MOST_PEAKS]]
        if norms.max() < floor:
            return grid[tops], norms[tops]
        fine = np.interp(tops[:, None] + 2 * _shares(_AROUND_A_PEAK) - 1, np.arange(len(grid)), grid)
        heights = self._norms(fine.ravel()).reshape(fine.shape)
        return fine[np.arange(len(tops)), heights.argmax(axis=1)], heights.max(axis=1)

    @property
    def peak(self) -> float:
        """The peak of |S|, on a fine grid."""
        return float(self.peaks(_PEAK_GRID, 0.0)[1].max())

    def pull_back(self, frequencies: Array, by_height: Array) -> Array:
        """A gradient with respect to |S| at some frequencies, as one with respect to the loop's rows.

        With u and v the leading singular vectors of S, d|S| = Re(u* dS v). At a peak, the move of its
        frequency adds nothing to first order. With R = (z I - A)^-1, whose differential is R dA R,

            dS = dF R Gamma + F R dA R Gamma + (dF_e + F R dA_e) z^-lag E,

        where F_e and A_e are the columns of the sensors' errors, and E is the feedthrough in their units.
        So each gradient is the real part of an outer product: `left` = u* or `by_state` = u* F R, times
        `right` = R Gamma v or `errors` = z^-lag E v.
        """
        loop, z = self.loop, np.exp(1j * frequencies)
        resolvent = np.linalg.inv(z[:, None, None] * np.eye(len(self.A)) - self.A)
        states = resolvent[:, :, : self.Gamma.shape[1]] @ np.tensordot(self._delays(z), self.Gamma, 1)
        u, _, vh = np.linalg.svd(self.F @ states + self._direct(z))
        left = u[:, :, 0].conj() * by_height[:, None]
        right = np.einsum("fnm,fm->fn", states, vh[:, 0].conj())
        gradient = np.zeros(self.shape)
        gradient[loop.commands[:, None], loop.core] = (left.T @ right).real
        by_state = np.einsum("fi,fin->nf", left @ self.F, resolvent)
        gradient[loop.core_block] = (by_state @ right).real
        errors = z[:, None] ** -loop.plant.reading_lag * (vh[:, 0].conj() @ self._as_errors.T)
        gradient[loop.commands[:, None], self._errors] = (left.T @ errors).real
        gradient[loop.core[:, None], self._errors] = (by_state @ errors).real
        return gradient


class _DelayedSensitivity(Sensitivity):
    """The same with a long dead time. It has no `poles` and no gradient."""

    def __init__(self, loop: Loop, rows: Array) -> None:
        super().__init__(loop, rows)
        del self.poles
        self._system = DelayedSystem(self.A, loop.lags[loop.core])

    @property
    def decay(self) -> float:
        return self._system.decay / self.loop.plant.spec.period

    def at(self, frequencies: Array) -> Any:
        z = np.exp(1j * frequencies)
        into = np.einsum("fl,lnm->nfm", self._delays(z), self._into_every_state())
        return self._system.transfer(z, self.F, into) + self._direct(z)

    def grid(self, count: int) -> Array:
        resolving = self._system.around(0.0)[0][1:]
        places = np.linspace(0, len(resolving) - 1, max(count, 2 * len(resolving)))
        return np.interp(places, np.arange(len(resolving)), resolving)


def sensitivity_of(loop: Loop, rows: Array) -> Sensitivity:
    """For `rows = loop.close(weights)`."""
    return (_DelayedSensitivity if loop.is_delayed else Sensitivity)(loop, rows)


def _crossings(values: Array, *others: Any) -> list[Any]:
    """Each of `others`, interpolated to where `values` changes sign."""
    at = np.flatnonzero(values[:-1] * values[1:] < 0)
    share = values[at] / (values[at] - values[at + 1])
    return [other[at] + share * (other[at + 1] - other[at]) for other in others]


def margins(loop: Loop, rows: Array) -> Margins:
    """Classical margins of a stable loop, opened at one actuator at a time."""
    sensitivity = sensitivity_of(loop, rows)
    grid = np.concatenate([[0.0], sensitivity.grid(_MARGIN_GRID)])
    factors, phases, delays = [], [], []
    for S in np.diagonal(sensitivity.at(grid), axis1=1, axis2=2).T:
        # With T = 1 - S and L = T / S, a gain factor g is critical where g = 1 - 1 / T is real.
        T = 1 - S
        real = np.concatenate([_crossings(T.imag[1:-1], T[1:-1])[0], T[[0, -1]]]).real
        factors += (1 - 1 / real[np.abs(real) > _LEAST_COMPLEMENT]).tolist()
        unity, frequency = _crossings(np.abs(T) - np.abs(S), T * S.conj(), grid)
        lag = np.angle(-unity)
        phases += np.degrees(np.abs(lag)).tolist()
        delays += (lag % (2 * math.pi) / frequency * loop.plant.spec.period).tolist()
    return Margins(
        decay=sensitivity.decay,
        peak_sensitivity=sensitivity.peak,
        gain_down=max((g for g in factors if _LEAST_GAIN_FACTOR < g < 1), default=None),
        gain_up=min((g for g in factors if g > 1), default=None),
        phase=min(phases, default=None),
        delay=min(delays, default=None),
    )


def worst_margins(loop: Loop, weights: Array) -> Margins:
    """Each margin at its worst over the loop's cases."""
    found = [margins(case, case.close(weights)) for case in loop.cases]

    def limited(name: str) -> list[float]:
        return [value for each in found if (value := getattr(each, name)) is not None]

    return Margins(
        decay=min(each.decay for each in found),
        peak_sensitivity=max(each.peak_sensitivity for each in found),
        gain_down=max(limited("gain_down"), default=None),
        gain_up=min(limited("gain_up"), default=None),
        phase=min(limited("phase"), default=None),
        delay=min(limited("delay"), default=None),
    )
