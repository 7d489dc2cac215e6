"""The implicit derivative of a fit."""
