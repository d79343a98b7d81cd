"""The `optimal` method: a search for the least ripple, from several LQG designs."""

import math
from collections.abc import Callable

import numpy as np

from qsdgen.analysis import invariant
from qsdgen.analysis.estimate import sector_problem
from qsdgen.common import Array, Progress
from qsdgen.design import headroom
from qsdgen.design.layout import Gains, Layout
from qsdgen.design.lqr import lqg
from qsdgen.design.objective import Aim, Objective, Point
from qsdgen.model.loop import Loop
from qsdgen.numerics import bfgs
from qsdgen.numerics.linalg import gramian, squarings

_EFFORTS = (1.0, 1e-2, 1e2, 1e-4, 1e4)
_AGILITIES = (1.0, 1e2, 1e-2, 1e4, 1e-5, 1e-9)


def _whitener(covariance: Array) -> Array:
    """T with T' covariance T = I, but for directions that hardly vary."""
    sizes = np.sqrt(np.diag(covariance)) + 1e-150
    values, vectors = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    return (vectors / np.sqrt(np.maximum(values, 0) + 1e-5)) @ vectors.T / sizes[:, None]


def _metric(free: list[tuple[Array, ...]], loop: Loop, weights: Array) -> list[tuple[Array, Array]]:
    """(left, right) for each free block: left @ step @ right changes the loop by |step| of its size."""
    rows, moving = loop.close(weights), loop.moving
    powers = squarings(rows[:moving, :moving])
    if powers is None:
        raise np.linalg.LinAlgError
    noise, start = rows[:moving, loop.size :], loop.start[:moving, : loop.plant.spec.n]
    settled, transient = gramian(powers, noise @ noise.T), gramian(powers, start @ start.T)
    commands = rows[loop.commands, :moving]
    share = (np.trace(commands @ settled @ commands.T) + 0.1) / (
        np.trace(commands @ transient @ commands.T) + 0.1
    )
    covariance = np.eye(rows.shape[1])
    covariance[: loop.size, : loop.size] = np.pad(settled + 0.01 * share * transient, (0, loop.size - moving))

    def variance(of: Array) -> Array:
        return rows[of] @ covariance @ rows[of].T

    outputs = [np.arange(len(rows))[loop.points], loop.commands]
    output_weights = np.concatenate([np.full(len(of), 1 / np.trace(variance(of))) for of in outputs])
    watched = np.concatenate(outputs)
    seen, injection = rows[watched, :moving], loop.injection(weights)
    observed = gramian([power.T for power in powers], seen.T @ (output_weights[:, None] * seen))
    effect = injection[:moving].T @ observed @ injection[:moving]
    effect += injection[watched].T @ (output_weights[:, None] * injection[watched])
    return [
        (_whitener(effect[nodes, nodes.T]), _whitener(variance(loop.signals.start + columns[0])).T)
        for nodes, columns in free
    ]


def _descend(objective: Objective, origin: Point, iterations: int, tolerance: float) -> tuple[Point, float]:
    """One run of BFGS, in coordinates fitted to where it sets out. Gives its end, and the value there."""
    layout, free = objective.layout, objective.free
    try:
        metric = _metric(free, objective.loop, origin.weights)
    except np.linalg.LinAlgError:
        return origin, math.inf
    cuts = np.cumsum([len(left) * len(right) for left, right in metric])

    def unpack(vector: Array) -> Point:
        weights, (*steps, change) = origin.weights.copy(), np.split(vector, cuts)
        for block, step, (left, right) in zip(free, steps, metric, strict=True):
            weights[block] += left @ step.reshape(len(left), -1) @ right
        return Point(layout.with_feedforward(weights), origin.multipliers + 5 * change)

    def pack(gradient: Array, by_multipliers: Array) -> Array:
        parts = [
            left.T @ gradient[block] @ right.T for block, (left, right) in zip(free, metric, strict=True)
        ]
        return np.concatenate([*(part.ravel() for part in parts), 5 * by_multipliers])

    def function(vector: Array) -> tuple[float, Callable[[], Array]]:
        point = unpack(vector)
        value, differentiate = objective(point.weights, point.multipliers)
        return value, lambda: pack(*differentiate())

    vector, value = bfgs.minimize(
        function, np.zeros(cuts[-1] + len(origin.multipliers)), iterations, tolerance
    )
    return unpack(vector), value


def with_shaping(layout: Layout, loop: Loop, weights: Array) -> Array:
    """The weights with the error feedback of least ripple, where the spec asks for it. It moves no pole."""
    if not layout.taps:
        return weights
    point = Point(headroom.ramped(layout, loop, weights))
    frame = invariant.fit_frame(loop.close(point.weights)[: loop.moving])
    objective = Objective(layout, loop, [layout.shaping], 0.0, math.inf, "sums", point, frame, density=32)
    for objective.sharpness in (30.0, 300.0):
        point = _descend(objective, point, 60, 1e-3)[0]
    return objective.best.weights


class Search:
    """The search for one spec. Its effort depends on the size of the problem, never on the clock."""

    def __init__(self, layout: Layout, loop: Loop, lqr: Gains, progress: Progress) -> None:
        plant, spec = layout.plant, layout.plant.spec
        assert spec.decay is not None
        self.layout, self.loop, self.progress, self.decay = layout, loop, progress, spec.decay
        self.effort = min(1.0, max(0.3, (24 / loop.size) ** 2))
        self.scouting = 8 if spec.full_state else 40  # an observer brings many more local minima
        rate, weights = spec.decay * spec.period, layout.weights(lqr)
        # The ramp is made as fast as it can be afterwards. Here it is slow enough to cost little ripple.
        ramp = max(min(headroom.ramp_rate(layout, loop, weights) / 2, rate), rate / 64)
        agilities = _AGILITIES[: 1 if spec.full_state else None]
        found = [lqg(plant, 1.2 * rate, effort, agility) for effort in _EFFORTS for agility in agilities]
        usable = [gains for gains in found if gains] or [lqr]
        self.starts = [Point(layout.with_ramp(layout.weights(gains), ramp)) for gains in usable]
        self.frame = invariant.fit_frame(loop.close(self.starts[0].weights)[: loop.moving])

    def _objective(self, limit: float, aim: Aim) -> Objective:
        layout = self.layout
        return Objective(layout, self.loop, layout.free, self.decay, limit, aim, self.starts[0], self.frame)

    def _run(self, objective: Objective, starts: list[Point], what: str) -> Point:
        """Try each start briefly, then follow the best under an ever sharper objective."""

        def steps(count: int) -> int:
            return round(count * self.effort)

        self.progress(f"{what}: trying {len(starts)} starting gains")
        objective.thin_out(starts[0].weights)
        ranked = sorted(starts, key=lambda start: objective.judge(start)[0])
        scouts = [
            _descend(objective, start, steps(self.scouting), 2e-2) for start in ranked[: max(1, steps(3))]
        ]
        point = min(scouts, key=lambda scout: scout[1])[0]
        for sharpness, iterations in ((20, 100), (80, 120), (400, 100)):
            self.progress(f"{what}: refining, at {math.exp(objective.best.figure):.4g}")
            objective.sharpness, objective.density = sharpness, 16 if sharpness < 400 else 32
            objective.thin_out(point.weights)
            objective.best = objective.judge(objective.best)[1]
            point = _descend(objective, point, steps(iterations), 0.2 / sharpness)[0]
        for _ in range(2):
            if objective.judge(point)[1].excess == 0:
                break
            objective.price *= 8
            point = _descend(objective, point, steps(100), 1e-3)[0]
        # A coarse grid of times can hide a peak.
        best = objective.best
        if best.excess == 0 and headroom.usage(self.loop, best.weights).max() > 0.998:
            objective.density = 128
            objective.best = objective.judge(best)[1]
            _descend(objective, best, 30, 1e-3)
        return objective.best

    def least_ripple(self, limit: float, extra: Point | None = None) -> Point:
        """The best point by the impulse sums, with peak sensitivity within `limit`."""
        return self._run(
            self._objective(limit, "sums"), [*self.starts, *([extra] if extra else [])], "least ripple"
        )

    def least_sensitivity(self) -> Point:
        """The most robust point that meets the other goals."""
        return self._run(self._objective(math.inf, "sensitivity"), self.starts, "least peak sensitivity")

    def least_ellipsoid(self, limit: float, found: Point) -> Point | None:
        """The best point by the ellipsoid, if there is any ellipsoid to set out from."""
        starts = []
        for point in (found, self.starts[0], self.starts[min(2, len(self.starts) - 1)]):
            unknowns = invariant.search(
                *sector_problem(self.loop, self.loop.close(point.weights)), self.frame
            )
            if unknowns is not None:
                starts.append(Point(point.weights, unknowns))
        return self._run(self._objective(limit, "ellipsoid"), starts, "least ellipsoid") if starts else None
