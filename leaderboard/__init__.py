"""The published leaderboard entries."""
