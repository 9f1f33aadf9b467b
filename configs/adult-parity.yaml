# A classifier of income that says "over 50K" of women and men equally often, measured on Adult's test file.
#   cminimax fit --config configs/adult-parity.yaml
data: adult
held_out: adult.test
problem: classification
protected: sex
fairness: demographic_parity
samples_per_stage: 100
