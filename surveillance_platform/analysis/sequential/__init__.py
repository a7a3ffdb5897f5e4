"""Sequential tests, by quadrature and recursion: nothing here draws a random number."""
