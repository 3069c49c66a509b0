"""Adaptive splines: a short sum of products of steps and hinges, as in Friedman (1991).

They give the trees their start, for a continuous outcome. Each term has up to three
factors. A round nominates terms that differ in one factor from
those present, refits all the coefficients, and drops terms until each gains 8 noise variances, and
6 more for each further factor. With p > 20 a factor must gain about 2·ln(p/20) more. Where the
noise is over twice the usual, a term must gain more. Trees shrink every step and cannot draw a
slope, so the splines keep improving where they stall. For an outcome with a kurtosis over 12 they
are scaled down as far as their leave-one-out predictions ask, or dropped if those do not pay for
the terms.
"""
