"""Data of price levels and trades, with no order identities.

A `Stream` is one kind of message of one instrument, such as its trades. A reader gives it in
`Batch`es, and the cache keeps each batch as a `Run`. A `Part` is one stream's runs in one file, and
a `Track` is the parts that follow on from each other as one book.
"""
