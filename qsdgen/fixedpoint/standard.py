"""What a controller in integers must keep of the real-valued one."""

from dataclasses import dataclass

import numpy as np

from qsdgen.analysis.estimate import Estimate, meets_goals, promised_decay
from qsdgen.fixedpoint.formats import LEAST_BOUND
from qsdgen.spec.types import Spec

LOSS = 0.008
"""What rounded coefficients and rounded signals together may add to any state's bound."""
_KEPT_DECAY = 0.9
"""The share of the real-valued loop's decay that rounding must leave."""
_DEADBEAT = 2.0
"""A decay per period past which no more is asked for."""
_NEGLIGIBLE_USAGE = 1e-4


@dataclass(frozen=True, eq=False)
class Standard:
    """Rounding may cost next to nothing in decay and bounds, and at most half the room left."""

    spec: Spec
    ideal: Estimate
    """The figures of the real-valued controller."""
    precision: float
    """That many times less loss is allowed than usual."""

    @property
    def least_decay(self) -> float:
        """Most of the ideal decay, and the goal where the method promises that."""
        kept = min(_KEPT_DECAY * self.ideal.decay, _DEADBEAT / self.spec.period)
        goal = promised_decay(self.spec)
        return kept if goal is None else max(kept, goal)

    def is_met_by(self, found: Estimate) -> bool:
        """Whether these figures are good enough."""
        ideal = self.ideal
        allowed = LOSS / self.precision * np.maximum(ideal.bounds, LEAST_BOUND * ideal.bounds.max())
        return bool(
            meets_goals(self.spec, found)
            and found.decay >= self.least_decay
            and np.all(found.bounds <= ideal.bounds + allowed)
            and np.all(found.usage <= ideal.usage + np.maximum((1 - ideal.usage) / 2, _NEGLIGIBLE_USAGE))
        )
