"""From draws of the outcome means and the propensity to draws of the effect."""
