# Sequences of ids: random walks on a graph (node2vec), or users' sessions (item2vec).
data:
  source: walks.parquet  # with one column of integer lists
output: runs/walks

dim: 64
window: 5
fixed_window: true
sample: 0  # a frequent node is no less informative
min_count: 1
ns_exponent: 0.75  # try 0 or -0.5 for recommendations
epochs: 5
lr: 0.01
