"""The iteration: acceptance, the radius, the inner tolerance, and the record of a run."""
