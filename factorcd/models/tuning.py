def choose_settings(model, cells, found, seed, work):
    pick = lambda v, d: d if isinstance(v, str) and v == "auto" else v
    return {
        "confidence": pick(model.confidence, "linear"),
        "alpha": pick(model.alpha, 2.0),
        "l2": pick(model.l2, 30.0),
    }
