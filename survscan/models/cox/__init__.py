"""The Cox proportional hazards model. `cox_model` has its partial likelihood, and `risk_sets` the sums under that."""
