"""What each word in the summary's `flags` column means."""

FLAGS = {
    "few_excesses": "The fit rests on fewer than 10 excesses, or block maxima.",
    "far_beyond_max": "The estimate lies over three times as far from the sample's mean as the "
    "most extreme value does.",
    "far_beyond_data": "The target is passed less than once in 100 samples of this size.",
    "small_sample": "The sample has fewer than 100 values.",
    "clustered": "Extremes come in clusters (extremal index below 0.5), as in storms or at the "
    "peak of a daily cycle. Consider --decluster or --folds blocked.",
    "declustered": "Each cluster was counted once. A return period is the mean time between "
    "clusters, and p is still the probability for a single value.",
    "folds_dropped": "Some numbers of folds were left out: their trial level would not be "
    "extreme, or the sample has fewer values than folds.",
    "not_extreme": "The target is too common for cross-validation, so cv1 or cv2 gives the "
    "empirical quantile.",
    "not_validated": "No candidate gave a finite prediction in every fold, or no folds fit the "
    "sample, so this one was not chosen by its score.",
    "no_fit": "No model gave a finite answer, so this is the empirical quantile.",
}
