"""The robust and calibrated levels and the interval: a Bayesian GPD, averaged over thresholds."""
