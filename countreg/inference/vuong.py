def vuong() -> None:
    raise NotImplementedError
