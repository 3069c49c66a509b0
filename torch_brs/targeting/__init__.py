"""Who benefits, and whom to treat. All of it is worked out from a record, when first asked for.

Importance is the root of Sobol's total index, unscaled, of boosted splines that imitate the
conditional effects. Covariates are shuffled one at a time, so correlated ones share the credit.

A policy maximises the mean of the conditional effects net of costs, which are far less noisy than
the scores. A split must gain 0.005 SDs of those effects.

- Depth: exhaustive to a depth of 2. A deeper tree looks two levels ahead at each split.
- Cuts: 32 to 256 quantiles of a number, fewer with more covariates and arms; every value if it has
  fewer. A category's levels are put in the order of their gains.
- Covariates: the 20 along which the gains vary most.
- Rows: a split is chosen on at most 20,000, drawn by their weights.
- Budget: treatment gets a price, which rises until the tree keeps to it. Single splits are then
  moved or added to use the rest. This is not exhaustive.

For its value, a tree is learned likewise without each fold, from the lighter model, and scored on
that fold. So the value is that of those trees, and not exactly the policy's own. Twice the
variance of the scores between those trees and the policy is added to its own, and so is the square
of the difference in their means. A policy without a split is valued likewise, by the arm that is
best without each fold, and its own arm gets that value.

A rule may give an arm to people who rarely get it. The few rows that carry the variance can then
be absent, and the bootstrap looks too sure. So where the squared weights 1/π² of a rule's rows add
up to less than they should, the shortfall times the arm's residual variance is added.
"""
