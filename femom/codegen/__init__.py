"""UFL forms in, fast operators out. Nothing here knows what the forms mean."""
