"""Whether a policy walks by itself, what would cure it if not, and how it sits against each limit."""
