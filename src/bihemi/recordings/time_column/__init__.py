"""The time column that many exported tables have. It gives their rate, their pauses and their lost rows.

`detection` decides which column it is, helped by `names`. `parsing` turns its cells into numbers, called stamps.
`fitting` fits a line through the stamps, and `row_layout` places the table's rows on that line.
"""
