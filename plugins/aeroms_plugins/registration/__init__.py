"""The entry points: each module announces the plugins of one subject."""
