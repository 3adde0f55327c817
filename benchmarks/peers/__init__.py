"""The solvers that jaxipm is compared with, each at its best."""
