"""The user's own UFL: the state as they see it, its way to the solver's mesh, their terms and their fields."""
