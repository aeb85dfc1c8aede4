"""Huffman-plus-difference coding of arrays. It knows neither files nor MPI."""
