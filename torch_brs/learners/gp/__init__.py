"""The Gaussian-process learner, batched over replicates, arms and folds.

The Gaussian process takes Adam steps on the marginal likelihood of random blocks of rows. Each
data set's covariance is then factorised once, and a fold's posterior follows by projecting its
held-out rows away. A yes/no response gets Laplace's approximation on inducing points. Beyond 2,000
rows it has 1,000 of those for any response, and beside ``FastMLP`` it has 250 beyond 500 rows.
They are shared equally among the arms, and it learns from at most 200 random rows for each. Its
variances are then sketched: unbiased, and each within about 15%.

Hyperparameters that are learned from all n rows lower the out-of-fold loss by up to about (p +
15)/n of itself. Where that exceeds both 3% and the loss's own standard error √(2/n), each fold
learns its own, at two to three times the cost. That is so from 6 features at 200 rows, from 30 at
1,000, and from 286 at 10,000. With weights, clusters or missing outcomes, n is the effective size.
The metric then uses the folds' average.
"""
