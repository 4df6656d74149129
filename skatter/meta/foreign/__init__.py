"""The files that other tools exchange for meta-analysis.

`files` finds a study's files. A module for each tool reads them as `VariantScores` and a `Linkage`, which
`converting` writes as skatter's own summaries. Nothing after that knows which tool made a study.
"""
