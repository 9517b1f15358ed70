"""The DESFire command set. The reader does the cryptography, with DES and 3DES only."""
