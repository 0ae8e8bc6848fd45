"""The modules that pickles of format 1 name. This folder is on the package's ``__path__``."""
