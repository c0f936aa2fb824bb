"""The physics, written once as plain arithmetic on any scalar type. No Firedrake, no mesh."""
