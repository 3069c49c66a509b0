"""Structure that the learners have left in their residuals: the search for it, and its fields."""
