"""A small network that trains in about the time of boosted trees.

``FastMLP`` embeds each covariate as four values, which are interpolated between 32 to 128 knots,
and passes them through three layers of 32 units and a linear term. A number's curve has rises that
are products of two weights, so a ridge penalty acts as a lasso on them. A category's level, and
each value of a number that has fewer values than knots, also gets a value of its own. So codes may
come as plain integers.

A pilot run of a quarter of the steps holds out an eighth of its rows, and measures the noise's
variance there. The final run finds the posterior mode on all the rows, under a normal prior whose
precision grows slowly with the rows and the covariates. Gradient descent seldom finds an
interaction without main effects. So the pilot's residuals are first searched for principal Hessian
directions (Li, 1992), among 12 cosines of each of the 21 covariates that it used most, and up to
three functions of each covariate start the final run. The settings were chosen on trial designs. A
yes/no response gets a fifth to a half of the steps, since the network soon memorises few of those.
"""
