//! Advice for a name that may be misspelt.

/// The most known names that are compared with the unknown one.
const COMPARED_NAMES: usize = 200;
/// The most bytes of a name that are compared. The cost grows with the square of this.
const COMPARED_BYTES: usize = 64;
/// The least similarity, from 0 to 1, at which a known name is offered as the one that was meant.
const MIN_SIMILARITY: f64 = 0.6;
/// The most known names that are listed when none is similar.
const LISTED_NAMES: usize = 24;

/// The help text for a name that is not among the `known` ones: the most similar of them or, if
/// none is similar, a list of them.
pub(crate) fn suggest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known: Vec<_> = known.into_iter().take(COMPARED_NAMES).collect();
    let name = comparable(name);

    let closest = known
        .iter()
        .map(|candidate| (candidate, strsim::normalized_damerau_levenshtein(&name, &comparable(candidate))))
        .max_by(|(_, a), (_, b)| a.total_cmp(b));

    match closest {
        Some((candidate, similarity)) if similarity >= MIN_SIMILARITY => {
            format!("did you mean `{candidate}`?")
        }
        Some(_) => {
            let listed = &known[..known.len().min(LISTED_NAMES)];
            format!("expected one of `{}`", listed.join("`, `"))
        }
        None => "define it, or remove this".to_owned(),
    }
}

/// The start of a name, in lower case.
fn comparable(name: &str) -> String {
    name[..name.floor_char_boundary(COMPARED_BYTES)].to_lowercase()
}
