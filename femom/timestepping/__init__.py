"""The time loop, the choice of step, and PETSc TS. Nothing here knows any physics or writes a file."""
