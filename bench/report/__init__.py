"""Tables and plots of the stored results."""
