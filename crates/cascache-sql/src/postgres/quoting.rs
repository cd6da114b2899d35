//! Quoting the body of a function.

/// `text` between dollar quotes that it does not hold.
pub(super) fn dollar_quoted(text: &str) -> String {
    let mut tag = "$body".to_owned();
    while text.contains(&tag) {
        tag.push('_');
    }
    format!("{tag}${text}{tag}$")
}
