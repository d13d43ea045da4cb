"""The built-in methods, by kind. Pipelines name them; their modules are not public API."""
