"""A claim, together with what it is about."""

from dataclasses import dataclass

from qsdgen.kernel.checker import AnyWitness, verify
from qsdgen.kernel.claim import Claim
from qsdgen.kernel.program import Program
from qsdgen.spec.types import Spec


@dataclass(frozen=True, eq=False)
class Certified:
    """A program, the spec that it serves (with every goal filled in) and the claim about the two."""

    spec: Spec
    program: Program
    claim: Claim

    @property
    def ripple(self) -> float:
        """max_i bound_i / scale_i."""
        assert self.spec.scale is not None
        return float((self.claim.bound / self.spec.scale).max())

    def verify(self, witness: AnyWitness) -> None:
        """Return if the kernel proves the claim; otherwise raise ClaimError with the reason."""
        verify(self.spec, self.program, self.claim, witness)
