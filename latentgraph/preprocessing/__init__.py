"""The steps that rows pass through on their way to the moments."""
