"""Hand a Matplotlib figure to the loggers that take one. Lightning has no common method for it."""

from collections.abc import Callable
from typing import Any


def send_figure(trainer: Any, name: str, intervals: Any, labels: Any) -> None:
    """Plot the intervals for each of the trainer's loggers that takes figures."""
    from matplotlib.figure import Figure

    if writers := list(filter(None, map(figure_writer, trainer.loggers))):
        figure = Figure(figsize=(6.4, 5.2), layout="constrained")
        intervals.plot(labels, ax=figure.add_subplot())
        for write in writers:
            write(name, figure, trainer.global_step)


def figure_writer(logger: Any) -> Callable[[str, Any, int], Any] | None:
    """Return `write(name, figure, step)` for `logger`, or None if it takes no figures."""
    experiment = getattr(logger, "experiment", None)
    if hasattr(logger, "log_image"):  # Weights & Biases
        return lambda name, figure, step: logger.log_image(name, [figure], step=step)
    if experiment is None:
        return None
    if hasattr(experiment, "add_figure"):  # TensorBoard
        return lambda name, figure, step: experiment.add_figure(name, figure, global_step=step)
    if hasattr(experiment, "log_figure") and hasattr(logger, "run_id"):  # MLflow
        return lambda name, figure, step: experiment.log_figure(logger.run_id, figure, f"{name}/{step}.png")
    if hasattr(experiment, "log_figure"):  # Comet
        return lambda name, figure, step: experiment.log_figure(figure_name=name, figure=figure, step=step)
    return None
