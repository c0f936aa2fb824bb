"""The fields and the species on a mesh. Each owns a block of the state and gives its rate."""
