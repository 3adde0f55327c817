"""Fair timing on a noisy machine."""
