# What `make run` trains: how far diabetes has gone after a year, from ten measurements. It works offline.
#   cminimax fit --config configs/diabetes.yaml
data: sklearn-diabetes
problem: regression
held_out: 0.2
