# @package _global_
# Directions of arrival at 16 sensors, from one snapshot.
defaults:
  - override /model: auto
  - override /data: directions
