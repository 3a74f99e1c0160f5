"""Switches off one rule of the solver at a time, to see what the rule is worth."""
