"""Tells people, webhooks, Alertmanagers and the hook of episodes and faults, with retries and a queue on disk."""
