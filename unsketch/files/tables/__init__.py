"""Readings in a table: of text, of a spreadsheet, or of JSON records.

A reading's position is its row of the operator, so one line wrongly dropped or kept spoils all that
follow. Hence one rule: every cell is accounted for, and a doubt is an error that names its cure.

`text` and `grid` say what each cell is. `pattern` and `block` find the run of like rows, and
`edges` what every other row is. `columns` says what each column is, and `readings` takes the one
that is left.
"""
