"""Live control: the JSON API, where it listens, its client and the dashboard."""
