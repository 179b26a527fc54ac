"""Copying lookups that this host holds for others: rules Q1, R1 and R2 of PeerSpaces.

The *asker* started the lookup. A *holder* has it stored, and keeps a *result* for each of its own matches
until the asker has copied that. A holder's *parent* is the host that gave it the lookup, which may be the
asker. While the asker is out of reach, results go to the parent, which keeps them beside its own.

    holder     all held lookups, and their messages
    lookup     one of them
    passing    Q1: offers a lookup to other members
    keeper     R1: makes a result for each match
    kept       stores results, and bounds them
    sending    R2: takes them to the asker or the parent

The asker's side is `lookup.copying`.
"""
