"""A node's HTTP API, its metrics and its live page.

- `server`: the server of one node, with the routes of `api`, the JSON of `bodies`, and `metrics`.
- `dashboard`: the server of a testnet's page. `site`: what the two servers share.
- `listener`: their sockets, and connections that quote no request.
- `page/`: the page's HTML and scripts. `token`: the bearer token. `client`: a blocking client.
"""
