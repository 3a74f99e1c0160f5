"""General constraints, by an augmented Lagrangian round the one loop."""
