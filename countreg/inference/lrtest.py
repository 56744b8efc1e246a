def lrtest() -> None:
    raise NotImplementedError
