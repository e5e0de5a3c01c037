# A start for recommendations from a log that has a row for each event.
data:
  source: events.csv  # or Parquet, JSON Lines, or a folder of them
  column: item
  group_by: user  # or a list, such as [user, day]
  order_by: time
output: runs/events

dim: 64
negative: 10
sample: 0  # popular items are no filler words
min_count: 1
epochs: 30  # fewer for more than a few million events
