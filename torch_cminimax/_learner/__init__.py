"""The model of a table, behind the command, the estimators and ``MinimaxModule`` alike."""
