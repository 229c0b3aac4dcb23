"""Compiled code on plain arrays. Callers allocate; kernels check no bounds."""
