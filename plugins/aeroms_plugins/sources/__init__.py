"""Sources and file readers that serve more than one instrument."""
