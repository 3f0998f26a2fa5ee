"""Reads instructions with a lexicon and a small grammar. No language model runs."""
