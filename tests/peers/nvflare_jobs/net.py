from torch import nn


class Net(nn.Linear):
    def __init__(self):
        super().__init__(8, 2)
        nn.init.zeros_(self.weight)
