"""Null and full fits. `registry` lists the choices of `--model`, and `interfaces` says what each must offer.

To check the Cox model's formulas, read `cox.risk_sets`, `regression.likelihood` and `cox.cox_model`, in that order.
"""
