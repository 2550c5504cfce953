"""The one reader of sound files, and the one way to list a folder of them.

Recordings, source sounds, room responses and estimates all come through here.
"""
