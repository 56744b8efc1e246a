"""Compare the Dixon-Coles fit with penaltyblog's on Bundesliga seasons, with and without time decay."""

import numpy as np
from penaltyblog.models import DixonColesGoalModel

import countreg as cr

TEAMS = "~ c(HomeTeam, AwayTeam) + c(AwayTeam, HomeTeam)"
COLUMNS = ["HomeGoals", "AwayGoals", "HomeTeam", "AwayTeam"]


def llf_at(params, season, weights):
    """Our log-likelihood at penaltyblog's parameters."""

    def strength(kind, teams):
        return np.array([params[f"{kind}_{team}"] for team in season[teams]])

    home = params["home_advantage"] + strength("attack", "HomeTeam") + strength("defence", "AwayTeam")
    away = strength("attack", "AwayTeam") + strength("defence", "HomeTeam")
    model = cr.JointCountModel(season[COLUMNS[:2]], joint="dixon-coles", offset=[home, away], weights=weights)
    return model.loglike([0, 0, params["rho"]])


print(f"{'season':>6} {'decay':>6} {'penaltyblog':>14} {'ours, there':>14} {'our maximum':>14}")
for year, season in cr.datasets.load("bundesliga").query("Year >= 2006").groupby("Year"):
    for decay in (0.0, 0.002):
        weights = np.exp(-decay * (season["Date"].max() - season["Date"]).dt.days.to_numpy())
        options = {"joint": "dixon-coles", "shared": TEAMS, "weights": weights}
        ours = cr.JointCountModel.from_formula("HomeGoals + AwayGoals ~ 1", season, **options).fit()
        theirs = DixonColesGoalModel(*(season[column].to_numpy(copy=True) for column in COLUMNS), weights)
        theirs.fit()
        there = llf_at(theirs.get_params(), season, weights)
        print(f"{year:6} {decay:6} {theirs.loglikelihood:14.8f} {there:14.8f} {ours.llf:14.8f}")
        np.testing.assert_allclose(there, theirs.loglikelihood, rtol=1e-10)
        assert ours.llf >= there - 1e-8
