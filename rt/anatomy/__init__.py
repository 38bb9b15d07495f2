"""The subject's anatomy and standard space. The slow work is done in another process."""
