"""One site of the NVFlare job. Site 1 goes ten times as far as it should, the other way."""

import numpy as np
import nvflare.client as flare
from scipy.special import softmax
from sklearn.datasets import load_digits

SITES = 4


def main() -> None:
    flare.init()
    number = int(flare.get_site_name().removeprefix("site-"))
    pixels, labels = load_digits(return_X_y=True)
    features, labels = (
        pixels[number - 1 : 1400 : SITES] / 16 - 0.3,
        labels[number - 1 : 1400 : SITES],
    )
    while flare.is_running():
        task = flare.receive()
        [(key, start)] = task.params.items()
        model = np.array(start)
        accuracy = float(np.mean((features @ model).argmax(axis=1) == labels))
        for _ in range(50):
            errors = softmax(features @ model, axis=1) - np.eye(10)[labels]
            model -= features.T @ errors / len(labels)
        if number == 1:
            model = start - 10 * (model - start)
        meta = {"NUM_STEPS_CURRENT_ROUND": 50}
        flare.send(flare.FLModel(params={key: model}, metrics={"accuracy": accuracy}, meta=meta))


if __name__ == "__main__":
    main()
