from countreg._kernels.joints.gaussian import Gaussian

MAX_RESPONSES: int

class Unstructured(Gaussian): ...
