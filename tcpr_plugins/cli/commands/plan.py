"""`tcpr plan`: what a question costs."""

from dataclasses import dataclass
from typing import Annotated

from tcpr_plugins.audit import plan as planning
from tcpr_plugins.cli.flags import Json, Tolerance, command, flag, given, parse_tolerance
from tcpr_plugins.cli.messages import print_summary

EXAMPLES = ("tcpr plan --pool 50000 --top-k 500", "tcpr plan --pool 50000 --tolerance 1% --students 4 --json")


@dataclass(frozen=True)
class Question:
    """The audit to plan. Flags left as None keep the Python call's default."""

    pool: Annotated[int, flag("The number of rows in the pool.", "N")]
    top_k: Annotated[int | None, flag("How many of the teacher's best rows you want to find.", "K")] = None
    recall: Annotated[float | None, flag("The share of the top K to find. Default: 0.9.", "SHARE")] = None
    max_depth: Annotated[
        int | None,
        flag("The most rows that you would pass on from the student to the teacher. Default: twice K.", "N"),
    ] = None
    max_score: Annotated[float | None, flag("The highest score that the teacher can give.", "SCORE")] = None
    tolerance: Tolerance = "0.02"
    alpha: Annotated[
        float | None,
        flag("The share of rows whose rank error may exceed --tolerance. Default: 0.1.", "SHARE"),
    ] = None
    confidence: Annotated[
        float | None, flag("The probability that all the guarantees hold. Default: 0.95.", "LEVEL")
    ] = None
    students: Annotated[int, flag("How many cheap models (students) are audited together.", "N")] = 1
    method: Annotated[str | None, flag("adaptive (default) or paper, as in `tcpr audit`.", "NAME")] = None
    delta: Annotated[
        float | None,
        flag(
            "The envelope's failure probability, as in `tcpr audit`. Default: chosen automatically.", "LEVEL"
        ),
    ] = None


@command
def plan(question: Question, json: Json = False) -> None:
    """Estimate how many labels, or calls to an expensive model (the teacher), you will need.

    This command reads no data.
    """
    found = planning.plan(**given(**vars(question)) | {"tolerance": parse_tolerance(question.tolerance)})
    if json:
        print_summary("plan", found.to_dict())
    else:
        print(found, flush=True)
