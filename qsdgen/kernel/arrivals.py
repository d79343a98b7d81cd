"""Tighter bounds on x under jitter, for an exact linear plant.

`sums` takes the jitter of each step to be as large as a swing can ever be, while every other channel does its
own worst. But the swings are made by those very channels, and one course of them cannot do both. Two
arguments recover that: `look_back` for a loop that settles in a few steps, and `overlap` for a slow one.
"""

from itertools import product

import numpy as np

from qsdgen.errors import ClaimError
from qsdgen.kernel import balls
from qsdgen.kernel.arrays import Array
from qsdgen.kernel.balls import Balls, inflate
from qsdgen.kernel.channels import SwingBounded, fixed_sizes, swing_sizes
from qsdgen.kernel.contraction import Contraction, floats
from qsdgen.kernel.system import CHANNELS, CONSTANTS, STATE, System

MOST_SWUNG = 4
"""Actuators. `Grid.swung_rows` doubles with each."""
MOST_LEAVES = 2**13
MOST_TERMS = 2**25
"""Rows times channels times lags, for `overlap`."""
MOST_LAGS = 2**16
_TAPS = 64
"""So much of each swing's impulse response is followed."""


def look_back(system: System, rows: Balls, depth: int) -> tuple[Balls, Array]:
    """**Leaves**, and leaf x channel sizes, for some rows over y. The rows vary fastest among the leaves.

    At any step, a row is within the largest over its leaves of: the leaf's magnitude `depth` steps earlier,
    plus those sizes times the channels' largest magnitudes since then. All that while, c must be constant.

    The generator for the mean of a swing's push is theta times that swing, for some theta from -1 (late) to 1
    (early). With that put in, a row at one step is a row at the step before, plus this step's other channels.
    The result is linear in each theta of each step, so its magnitude is largest where all are -1 or 1.
    """
    plant, y, arrivals = system.plant, system.y, system.plant.arrivals
    if depth < 0 or (depth and not (arrivals and depth * len(arrivals) < 64)):
        raise ClaimError("the certificate looks back over arrivals that the problem does not have")
    if rows.nrows() * 2 ** (depth * len(arrivals)) > MOST_LEAVES:
        raise ClaimError("the certificate looks back too far")
    spent = np.zeros((rows.nrows(), y.length(*CHANNELS)))
    if not depth:
        return rows, spent
    places = y.pick("generators")[list(arrivals)]
    which = [channel.swing for k in arrivals if isinstance(channel := plant.generators[k], SwingBounded)]
    swings, others = balls.matrix(plant.swings[which]) * system.vector, balls.diagonal(1 - places.sum(axis=0))
    cases = [
        others + balls.matrix(places.T * thetas) * swings for thetas in product((-1, 1), repeat=len(which))
    ]
    earlier = balls.matrix(y.pick(*STATE).T) * system.F + balls.diagonal(y.pick(*CONSTANTS).sum(axis=0))
    for _ in range(depth):
        rows = balls.stack([[rows * case] for case in cases])
        spent = inflate(np.tile(spent, (len(cases), 1)) + balls.magnitude(system.columns(rows, CHANNELS)))
        rows = rows * earlier
    return rows, spent


def _shrunk(values: Array, errors: Array) -> Array:
    """Floats that lie between 0 and the truth, from floats that are within `errors` of it."""
    return np.sign(values) * np.maximum(np.abs(values) * (1 - 2.0**-50) - inflate(errors), 0.0)


def _impulse_responses(system: System, rows: Balls, lags: int) -> Array:
    """row x channel x lag: the terms of the impulse sums, each `_shrunk`."""
    length = 1 << (lags - 1).bit_length()
    loop, B = Contraction(system, rows, length), system.columns(system.F, CHANNELS)
    direct, error = floats(system.columns(rows, CHANNELS), 1)
    columns, errors = loop.first_steps(B)
    later = _shrunk(loop.h @ columns, np.outer(loop.gains, loop.with_rounding(columns, errors)))
    by_lag = later.reshape(len(later), length, -1).transpose(0, 2, 1)
    return np.concatenate([_shrunk(direct, error[:, None])[:, :, None], by_lag], axis=2)[:, :, :lags]


def _convolved(rows: Array, taps: Array) -> Array:
    """The full convolution of each row with the taps. Zeros keep the rows apart in a single pass."""
    apart = np.pad(rows, ((0, 0), (0, len(taps) - 1)))
    return np.convolve(apart.ravel(), taps)[: apart.size].reshape(apart.shape)


def overlap(system: System, rows: Balls, lags: int) -> Array:
    """For each row, an amount that the bounds of `sums` count in vain, and that may be taken off them.

    Take one channel w of size 1. Let h be part of the row's impulse response to it, sigma part of a swing's,
    and g part of the magnitudes of the row's responses to that swing's jitter. Each term of a part lies
    between 0 and the true term, so the sums of what is left are just the true sums less the part's. `sums`
    bounds a swing by adding up such parts too. So with the convolution G = g * |sigma|, it has charged the
    sum of |h| + G for

        the sum of h_j w_j + the sum of g_i |s_i(w)|,    where s_i(w) = the sum of sigma_l w_(i+l).

    Here w_j is the channel j steps ago, or 0 before the start. For any sequence v, the second sum is at most
    that for v, plus the sum of G_j |w_j - v_j|. Where v_j = 0, term j then costs |h_j| + G_j as before. Where
    v_j is the sign of h_j, it costs the larger of |h_j| and 2 G_j - |h_j|. So what is saved is

        the sum over those j of min(G_j, 2 |h_j| - G_j)  -  the sum of g_i |s_i(v)|.

    In a slow loop v seldom changes, and a swing is a difference, so s(v) is nearly 0. Several swings add.
    """
    count, channels = len(system.plant.swings), system.channels
    if not (0 <= lags <= MOST_LAGS and (rows.nrows() + count) * len(channels) * lags <= MOST_TERMS):
        raise ClaimError("the certificate follows the jitter over too many steps")
    saved = np.zeros(rows.nrows())
    if not (lags and count):
        return saved
    swings = balls.matrix(system.plant.swings) * system.vector
    sigmas, responses = np.split(_impulse_responses(system, balls.stack([[swings], [rows]]), lags), [count])
    jitter = np.einsum("rcl,cs->srl", np.abs(responses), swing_sizes(channels, count))
    for channel in np.flatnonzero(fixed_sizes(channels)):
        h = responses[:, channel]  # This, and each g, G and v, is row x lag.
        pairs = list(zip(jitter, sigmas[:, channel, :_TAPS], strict=True))
        G = np.sum([_convolved(g, np.abs(sigma))[:, :lags] for g, sigma in pairs], axis=0)
        v = np.sign(h) * (1.5 * np.abs(h) > G)
        cost = sum(g * np.abs(_convolved(v, sigma[::-1])[:, -lags:]) for g, sigma in pairs)
        rounding = 2.0**-30 * (G + np.abs(h))  # far above that of all these sums
        gained = np.abs(v) * np.minimum(G, 2 * np.abs(h) - G)
        saved += np.maximum((gained - cost - rounding).sum(axis=1), 0.0)
    return saved
