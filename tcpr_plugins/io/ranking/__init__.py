"""The files of search and learning to rank: runs, qrels and SVMlight."""
