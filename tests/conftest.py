import pytest
from support.simulated import paired_counts

import countreg as cr

COVARIATES = ["huseduc", "educ", "expersq"]


@pytest.fixture(scope="session")
def health():
    return cr.datasets.load("health")


@pytest.fixture(scope="session")
def shunters():
    return cr.datasets.load("shunters")


@pytest.fixture(scope="session")
def cps91():
    """With the covariates standardised, as in the MMINB paper."""
    data = cr.datasets.load("cps91")
    return data.assign(**{name: (data[name] - data[name].mean()) / data[name].std() for name in COVARIATES})


@pytest.fixture
def paired():
    return paired_counts()
