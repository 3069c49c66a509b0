"""Triton kernels. Those of the learners, and ``graph``, explain themselves.

This text is about the sampler's, which ``torch_brs.synthesis.steps`` and ``moves`` define.

Tensors keep the shapes of ``torch_brs.synthesis.state``. The grid is (replicate × chain, part): a
program owns one chain of one data set, and takes every ``parts``-th block of its sites or units.

Why there are no races, which the interpreter could not show:

* Chains and data sets share nothing that is written.
* Outside ``sweep`` and ``solve``, a program writes only the rows of its own blocks and its own
  partial sums, and nothing that a launch writes is read by another program of that launch.
  Partial sums are added by a later launch, in a fixed order. There are no atomics.
* ``sweep`` writes the weights of a site and the innovations of its column. Sites of one colour
  have no row in common, so they neither read nor write each other's values. Colours are separated
  by a barrier when one program walks through all of them, and by launches when several share one.
* ``solve`` has one program a chain. A generation reads only earlier ones, across a barrier.
* Triton may hold one value in several threads. Wherever a kernel overwrites what it has read,
  a barrier stands between the load and the store.
"""
