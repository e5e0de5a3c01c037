# The paper's settings: the One Billion Word benchmark, streamed from the Hugging Face hub.
# The hub may rewrite the commit below. Then try the branch that it lies on:
#   data.source=hf://datasets/billion-word-benchmark/lm1b@refs/convert/parquet
# For a local copy, add data.source=FOLDER on the command line, or use lm1b-local.yaml.
data:
  source: hf://datasets/billion-word-benchmark/lm1b@8d52bfd3cc2819fc1166dbb8144c328e2690de3e/plain_text/train/*.parquet
  column: text
output: runs/lm1b

dim: 300
window: 5
negative: 5
sample: 1e-4
min_count: 2
epochs: 5
lr: 0.025

eval:
  similarity: [ws353, simlex999]
  analogy: [google]
  every_epochs: 1
