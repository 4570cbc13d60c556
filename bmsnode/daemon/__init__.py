"""Runs batteries in real time on real buses, with asyncio. Nothing in this package decides how a battery behaves."""
