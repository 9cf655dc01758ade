name: NoPenalty
