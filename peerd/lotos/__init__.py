"""The LOTOS/M language (Umedu's thesis, chapter 2). docs/lotos.md teaches it.

Text to syntax: `grammar`, `builder`, `program`; `writer` goes back. Meaning: `expressions`, `states`,
`steps`, `options`. On a daemon: `runner`, `connection`, `moves`, `host`. Nothing here is public API.
"""
