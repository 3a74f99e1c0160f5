"""Preconditioners, one a file behind one interface, and the rule by which ``auto`` chooses."""
