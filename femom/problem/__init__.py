"""What a user asks for, checked. Nothing here imports Firedrake, so bad input is refused at once."""
