"""Exact Coulomb friction, as equations for the one loop and the one derivative rule."""
