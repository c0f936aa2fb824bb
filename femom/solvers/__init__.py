"""Linear solvers and mass matrices. They know no physics."""
