"""Turn an optimal point into an exact vertex. This is a client of the engine."""

from jaxipm.vertices.search import solve_to_vertex

__all__ = ["solve_to_vertex"]
