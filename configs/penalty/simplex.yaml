name: Simplex
