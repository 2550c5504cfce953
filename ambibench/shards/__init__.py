"""The HDF5 shard format, and generating, reading and verifying data sets."""
