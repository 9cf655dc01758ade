name: Radon
size: ???
angles: ??? # a count, a list in degrees, or a file
detectors: null
centre: null
