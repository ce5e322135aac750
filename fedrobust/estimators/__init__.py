"""The paper's one-shot functions, for samples rather than clients."""
