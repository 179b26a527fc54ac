"""Place/transition nets, and PNML."""
