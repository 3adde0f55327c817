"""The problem as users state it, and its translation for the engine."""
