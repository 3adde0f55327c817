"""Judges of an answer that do not rely on jaxipm."""
