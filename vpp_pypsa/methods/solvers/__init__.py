"""Cone programs and their solvers, with no power system in them."""
