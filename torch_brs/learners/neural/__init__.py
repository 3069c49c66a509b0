"""Learners that are neural networks.

One trainer serves all networks but the default's ``FastMLP``. Each member of each fold's ensemble
holds out an eighth of its rows, at most 1,000, and in whole clusters. It goes through the others
in shuffled minibatches, with the rows' weights on the loss. The learning rate rises over the first
tenth of the steps, and then falls straight to 0.

The optimiser is AdamW with one second moment for each tensor, where AdamW has one for each weight.
AdamW moves a weight as fast for noise as for signal, so its decay cannot switch an idle covariate
off.

The weight decay is a batch dimension. Each candidate is a constant times σ^1.5 · (700/n′)^0.7 ·
√(batch/128). The noise's SD σ is taken to be the least held-out error so far in SDs of the
outcome, or 1 for a yes/no response, and n′ is the training rows' effective sample size. It rises
from 0 over the first three tenths of the steps. The powers and constants were fitted on trial
designs. Each fold chooses by its own members' held-out loss. The built-in networks blend their two
best candidates, and keep their last weights.

The built-in networks borrow from RealMLP (Holzmüller, Grinsztajn and Steinwart, 2024) and TabM
(Gorishniy, Kotelnikov and Babenko, 2025):

- Scaling: a long tail is put on a nearly logarithmic scale, and every number is bent smoothly to
  stay within 8 SDs.
- A number's embedding: the number plus a learned curve of 16 straight pieces between its
  quantiles, or 32 beyond 3,000 rows. Each rise is a product of two weights, so that the decay acts
  as a lasso, and allows a step.
- A category's embedding: up to six learned values for each level.
- A learned scale: one for each embedded value. With the first layer, it makes the decay a group
  lasso on the covariates.
- ``Dragonnet``'s further head: a multinomial logit of the treatment on the shared layers. Its loss
  is multiplied by σ², as in a joint likelihood. It has no targeting term, since the score does
  that work.
"""
