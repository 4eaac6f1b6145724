"""What every family builds on: the specification, the removal of fixed effects, estimators and variances."""
