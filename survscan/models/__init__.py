"""Null and full fits. `registry` lists the choices of `--model`, and `base` says what each must offer."""
