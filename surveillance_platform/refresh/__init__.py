"""What a study asks for, what is stale, and how it is computed, committed and published."""
