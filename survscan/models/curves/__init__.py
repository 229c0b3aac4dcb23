"""Kaplan-Meier curves, and their dependence in families (Leclerc 2016, chapter 2). docs/curves.md has the formulas."""
