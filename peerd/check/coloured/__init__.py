"""Coloured nets in constraint-oriented style, searched up to symmetry.

After chapter 5 of Umedu, "Formal Description Language and Middleware for Managing Communication among
Mobile Terminals".
"""
