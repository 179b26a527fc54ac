"""Components joined by mobile channels, as elementary nets.

After Guillen-Scholten, Arbab, de Boer and Bonsangue, "Modeling the Exogenous Coordination of Mobile
Channel based Systems with Petri Nets".
"""
