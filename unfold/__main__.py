import sys

from unfold.cli import program

sys.exit(program())
