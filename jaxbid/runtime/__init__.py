"""Compiled programs: their loops, their store on disk, and the threads that run them. Knows no model."""
