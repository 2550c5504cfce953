"""Scoring runs, their result files and their statistics."""
