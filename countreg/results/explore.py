def explore() -> None:
    raise NotImplementedError


def dispersion_index() -> None:
    raise NotImplementedError
