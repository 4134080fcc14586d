"""Turn what the readers find into one scenario."""
