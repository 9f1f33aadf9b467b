"""The matrix of task scores as a picture."""

import numpy as np
from matplotlib.figure import Figure

from torch_cminimax._metrics.task_scores import TaskScores


def draw_matrix(scores: TaskScores) -> Figure:
    matrix = scores.matrix.numpy()
    figure = Figure(figsize=np.clip(2 + 0.5 * np.array(matrix.T.shape), 4, 16), layout="constrained")
    axes = figure.subplots(subplot_kw={"xlabel": "Score on task", "ylabel": "After task"})
    image = axes.imshow(matrix, cmap="Blues", alpha=0.6)  # Pale enough for black text.
    axes.set_xticks(range(len(scores.tasks)), map(str, scores.tasks), rotation=45, ha="right")
    axes.set_yticks(range(len(matrix)), [str(record["after"]) for record in scores.records])
    if max(matrix.shape) > 20:
        figure.colorbar(image)
    else:
        for (row, column), score in np.ndenumerate(matrix):
            axes.text(column, row, f"{score:.2f}", ha="center", va="center")
    return figure
