"""The papers' tables and the benchmarks, one command each."""
