"""The proof through saturation.

The sums of `kernel.family` show that, from a small set about the steady state, the **harbour**, no clamp acts
again and the bounds hold. What is left is to get there. `recovery` cuts the start box and the variables into
pieces, and `transient` carries each forward, step by step and through every clamp, as a `zonotope`.
"""
