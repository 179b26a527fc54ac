"""The peerd process: settings, start-up and the asyncio driver."""
