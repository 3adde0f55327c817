"""The public functions. They check their arguments and find what is static."""
