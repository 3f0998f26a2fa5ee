"""The shipped policies, and the files that describe other people's."""
