"""The flags and help of `tcpr queries`."""

from tcpr_plugins.cli.flags import Columns, Labelling, Levels, Output, Reading, Scoring, command
from tcpr_plugins.cli.query_flags import QueryJob, Sources

EXAMPLES = (
    "tcpr queries --model ranker.json --calibration vali.txt --test test.txt -o out.csv",
    "tcpr queries --calibration old.run --against qrels.txt --relevant 1 --test new.run",
    "tcpr queries --calibration old.csv --qid query --score score --truth grade --save cal.tcpr",
    "tcpr queries --load depth.tcpr --test new.run -o kept.run",
)


@command
def queries(
    *,
    job: QueryJob,
    sources: Sources,
    columns: Columns,
    levels: Levels,
    output: Output,
    scoring: Scoring,
    labelling: Labelling,
    reading: Reading,
) -> None:
    """Give rank intervals within new queries, from TREC runs, tables, or SVMlight or LETOR files.

    With a depth from `tcpr depth --save`, cut the new lists at it. -o kept.run writes a TREC run.
    """
    from tcpr_plugins.cli.queries import run
    from tcpr_plugins.cli.query_files import QueryReader

    reader = QueryReader(sources, columns, scoring, reading, labelling.scale(levels.y_is_rank), levels.seed)
    run(job, reader, levels, output)
