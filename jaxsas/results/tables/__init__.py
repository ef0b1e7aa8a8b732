"""Reading the tables that users bring: starting points, old runs, weights and fronts."""
