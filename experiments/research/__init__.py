"""Sweeps, gradients, learning and error bars, measured."""
