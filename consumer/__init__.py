"""The service and its command line. Imports point from here to `symnorm`, never back."""
