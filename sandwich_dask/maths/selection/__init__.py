"""Choosing ``lam``: by a criterion, or to reach a width."""
