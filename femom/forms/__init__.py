"""Every equation as UFL, one small function for each term.

A term is a part of the right side of (∂t q, w) = …, in the solver's units, where c = ε0 = μ0 = 1.
"""
