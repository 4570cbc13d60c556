"""This package controls a running daemon. It holds the JSON API, the API's servers and client, and the dashboard."""
