"""Maxwell's equations, Poisson's equation and prescribed fields."""
