"""Other people's weights as members: one checkpoint, or a team's published ensemble with its rule for blending.

`bihemi adopt` reads a `source`, makes a `plan` of what is missing, and carries that out in `adopting`.
"""
