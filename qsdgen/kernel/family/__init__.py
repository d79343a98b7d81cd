"""The proof for a family of plants: nonlinear equations, parameters with ranges, a clock error, dead time.

Everything that is constant but unknown is a variable, and the box of these is cut into `cells`. Over a cell,
each quantity is a polynomial in the variables with a proved error (`basis`, `polynomial`, `functions`).

1. `anchor` encloses the rest point, and `expansion` splits the equations there into a linear part and a
   bounded remainder, which `sources` make. In this package, "remainder" always means that one.
2. `period` and `loop` join that linear part with the program (`taps`) into one linear loop.
3. `responses` computes the loop's impulse responses as polynomials, and bounds what they leave unexplained.
   `tally` adds them up, and `aims` adds what moving setpoints do.
4. `envelope` feeds the remainder and the unexplained part back through those responses, forward in time.
   `unknowns` bounds those inputs from the motion, with `uneven` for mistimed readings.

`effort` limits what a witness can make all this cost.
"""
