"""For people: derivative checks, plots, the progress bar and the self-check."""
