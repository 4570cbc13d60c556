"""Real time and real buses, on asyncio. Nothing here decides how a battery behaves."""
