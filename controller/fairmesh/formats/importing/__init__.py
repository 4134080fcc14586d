"""From what the readers find to one scenario."""
