"""Laws, closures and walls, written once as arithmetic on any scalar type. No Firedrake, and no mesh."""
