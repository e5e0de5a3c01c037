# The paper's exact scheme: one window a step, with negatives of its own, in float32, on rows that
# all threads share. lm1b.yaml trains with the same settings, but faster.
data:
  source: hf://datasets/billion-word-benchmark/lm1b@8d52bfd3cc2819fc1166dbb8144c328e2690de3e/plain_text/train/*.parquet
  column: text
output: runs/lm1b-paper

dim: 300
window: 5
negative: 5
sample: 1e-4
min_count: 2
epochs: 5
lr: 0.025

minibatch: window
batch_size: 11
share_negatives: 1
private_rows: 0
precision: float32

eval:
  similarity: [ws353, simlex999]
  analogy: [google]
  every_epochs: 1
