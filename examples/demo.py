"""Doctor visits and prescriptions in the Australian Health Survey, under three joint models."""

import countreg as cr

health = cr.datasets.load("health")
formula = "doctorco + prescrib ~ sex + age + income"

fits = {
    "independent Poisson": cr.BivariatePoisson.from_formula(formula, health, dependence=None).fit(),
    "bivariate Poisson": cr.BivariatePoisson.from_formula(formula, health).fit(),
    "DIBP": cr.DIBP.from_formula(formula, health, jmax=0, inflation="~ sex").fit(),
    "ZOIP": cr.MultivariateZOIP.from_formula(formula, health, inflation="~ sex").fit(),
}

print(fits["DIBP"].summary(), end="\n\n")
print(fits["DIBP"].natural_params().round(4), end="\n\n")
print(cr.compare(fits).round(2).to_string())
