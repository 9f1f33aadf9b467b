# A classifier of income against an adversary who guesses sex from its score, measured on Adult's test file.
#   cminimax fit --config configs/adult-fairness.yaml
data: adult
held_out: adult.test
problem: fairness
problem_options:
  beta: 0.5
protected: sex
samples_per_stage: 10
