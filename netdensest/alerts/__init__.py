"""Sends episode records to webhooks and to notification services, with retries and a queue on disk."""
