# A start for your own text. docs/config.md lists every key.
data:
  source: corpus.txt  # a file, folder, glob, URL or list of them, with a sentence per line
  lowercase: true
  split_punctuation: true  # leave these two out if the text is already tokenised
output: runs/my-text

dim: 100
window: 5
min_count: 5
epochs: 5  # 10 to 20 for less than ten million words
