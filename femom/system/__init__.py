"""One system of equations, M du/dt = F(t, u), put together from components. It knows no physics."""
