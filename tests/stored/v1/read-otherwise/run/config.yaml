# The settings of a hogbatch-torch run. format_version: 1
output: read-otherwise/run
overwrite: false
algorithm: hogbatch
architecture: skipgram
dim: 4
window: 5
fixed_window: false
negative: 5
sample: 0.0
min_count: 5
max_vocab: null
ns_exponent: 0.75
epochs: 4
lr: 0.025
batch_size: 20
share_negatives: null
private_rows: null
allow_bf16: true
threads: 1
seed: 1
init_from: null
freeze: false
progress: false
data:
  source: read-otherwise/text
  split: train
  subset: null
  column: null
  format: null
  delimiter: null
  quoted: true
  encoding: utf-8
  errors: strict
  lowercase: false
  normalize: null
  split_punctuation: false
  phrases: null
  vocab: null
  cache: true
  cache_dir: null
  count_memory_mb: null
sync:
  every_words: null
  rows: frequent
  lr_scale: null
  momentum: null
  overlap: true
  dtype: bfloat16
  timeout: 60
checkpoint:
  every_seconds: 600
eval:
  similarity: []
  analogy: []
  top: 30000
  every_epochs: 1
