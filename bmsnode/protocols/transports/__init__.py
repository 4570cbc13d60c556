"""Long messages over short frames. They know nothing of batteries."""
