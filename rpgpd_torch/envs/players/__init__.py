"""Playing episodes: in ordinary environments, and in vector environments that are stepped as a whole."""
