"""What limits a design's ripple, from its error budget."""

from qsdgen.certify.record import Record


def limiting_state(record: Record) -> int:
    """The state whose bound over its scale is the ripple."""
    certified = record.certified
    assert certified.spec.scale is not None
    return int((certified.claim.bound / certified.spec.scale).argmax())


def causes(record: Record, *, grouped: bool = False) -> dict[str, float]:
    """Each cause's share of the ripple, largest first; if `grouped`, one for all "sensors" or "actuators"."""
    state, shares = limiting_state(record), dict[str, float]()
    for cause, parts in record.budget.items():
        kind = cause.partition(" ")[0]
        name = f"{kind}s" if grouped and kind in ("sensor", "actuator") else cause
        shares[name] = shares.get(name, 0.0) + float(parts[state] / record.certified.claim.bound[state])
    return dict(sorted(shares.items(), key=lambda item: -item[1]))
