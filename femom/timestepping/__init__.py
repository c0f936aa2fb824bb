"""Time stepping with PETSc TS. Nothing here knows any physics."""
