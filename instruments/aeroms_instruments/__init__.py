"""The built-in instruments. Pipelines name them; their modules are not public API."""
