"""How advertisers and participants find each other."""
