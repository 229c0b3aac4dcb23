"""The Cox proportional hazards model. Start at `cox_model`."""
