"""Compiled programs: their loops, their keys, the store and the threads that run them. Knows no model."""
