"""Null and full fits. `registry` lists the models, and `base` says what each must offer."""
