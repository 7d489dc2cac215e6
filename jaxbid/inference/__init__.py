"""How a model is fitted: families, solvers, the sweep, schedules and `fit`."""
