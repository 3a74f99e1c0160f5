"""The outer iteration: acceptance, radius, stopping, results and checkpoints."""
