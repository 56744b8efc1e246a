from countreg._kernels.joints.copula import Copula

class Gaussian(Copula):
    def __init__(self, responses: int) -> None: ...
