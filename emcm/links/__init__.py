"""Lines to meters, and the asyncio shell around USP."""
