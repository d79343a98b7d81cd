"""All that a sceptic must trust: (Problem, Program, C, witness) -> claim.

This package imports nothing of qsdgen but its errors, and no solver. Start at `checker`; docs/proof.md
gives the argument and an order of reading.
"""
