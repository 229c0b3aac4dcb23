"""What the Cox and proportional odds models share: the likelihood, the null fit and the full fits."""
