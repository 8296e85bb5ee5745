"""Which measurements move diabetes progression, and which make it harder to predict?"""

from sklearn.datasets import load_diabetes
from sklearn.model_selection import RepeatedKFold, cross_val_score

from dispreg import JointMeanDispersionRegressor
from dispreg.metrics import log_likelihood_scorer

X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)

model = JointMeanDispersionRegressor().fit(X, y)
print("Kept in the mean:", *X.columns[model.mean_support_])
print("Kept in the dispersion:", *X.columns[model.dispersion_support_])

# The variance here leans weakly on several related columns. Choosing one of them is unstable
# from fold to fold, so shrinking them all predicts better than selecting.
folds = RepeatedKFold(n_splits=10, n_repeats=2, random_state=0)
rivals = {
    "constant variance": JointMeanDispersionRegressor(dispersion_features=[]),
    "both parts selected": JointMeanDispersionRegressor(),
    "both parts shrunk (ridge)": JointMeanDispersionRegressor(penalty="ridge", criterion="aic"),
}
print("\nCross-validated log-likelihood per patient (higher is better)")
for name, rival in rivals.items():
    scores = cross_val_score(rival, X, y, cv=folds, scoring=log_likelihood_scorer)
    print(f"  {name:<28}{scores.mean():.4f}")
