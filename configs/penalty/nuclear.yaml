name: NuclearNorm
