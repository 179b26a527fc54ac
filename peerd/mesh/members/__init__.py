"""Who is in the mesh: the member list, pairing and expelling. docs/threat-model.md has what they promise."""
