"""Secondary cell suppression: the cheapest cells to hide so that the sensitive ones are protected.

`problem` defines the terms, and `search` drives the search.
"""
