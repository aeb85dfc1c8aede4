"""Maps and a_lm spread over ranks, their transforms, and FITS files."""
