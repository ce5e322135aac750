def repaired(settings, model):
    raise NotImplementedError
