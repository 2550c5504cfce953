"""A user's own files, which rows name by their paths from the manifest's folder."""

from ambibench.corpora.corpus import Corpus

CORPUS = Corpus(name="file", items_are_paths=True)
