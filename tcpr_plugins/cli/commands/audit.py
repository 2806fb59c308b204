"""The flags and help of `tcpr audit`."""

from tcpr_plugins.cli.flags import (
    AuditFlags,
    Columns,
    Labelling,
    Output,
    Pool,
    PoolLevels,
    Reading,
    Scoring,
    command,
)

EXAMPLES = (
    "tcpr audit pool.csv --teacher big.txt --student small.txt --report audit.html",
    "tcpr audit pool.csv --teacher big.txt --student small.txt --top-k 500 --max-depth 1500",
    "tcpr audit pool.csv --teacher llm --student v1=old.json --student v2=new.json --json",
)


@command
def audit(
    pool: Pool,
    *,
    asked: AuditFlags,
    columns: Columns,
    levels: PoolLevels,
    output: Output,
    scoring: Scoring,
    reading: Reading,
    labelling: Labelling,
) -> None:
    """Certify how closely cheap models rank a pool as an expensive one does.

    The table has a row for each student. The exit status is 1 if any of them is not certified.
    """
    from tcpr_plugins.cli.audit import run

    run(pool, asked, columns, levels, scoring, reading, labelling, output)
