"""Users' tables of sites, dates, counts and routes, read into plain arrays and small records.

`settings.TableFile` says which file to read, and `files.read_table` gives its cells as a `Table`.
`sites`, `agents`, `regional`, `arrivals`, `totals` and `shares` then read each kind of table. Only
`files` and `spreadsheets` import pandas, so import them, and those six, inside functions.
"""
