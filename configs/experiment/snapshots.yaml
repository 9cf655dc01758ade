# @package _global_
# Directions of arrival at 16 sensors, from eight snapshots.
defaults:
  - override /model: auto
  - override /data: directions

data:
  snapshots: 8
