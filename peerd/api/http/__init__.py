"""HTTP, WebSocket and the dashboard.

Only `access` and `listener` may be imported before the first HTTP connection. The others bring in aiohttp,
which an idle daemon should not pay for.
"""
