"""penreg's speed beside glmnet, adelie, statsmodels and skglm."""
